"""What the layers above may use of `elements`, beside its public names. It is not for users."""

from basix_pyramid.elements._cells import (
    CELLS,
    affine_vertices,
    as_cell,
    cyclic,
    embed,
    embed_in_state,
    face_states,
    midpoint,
    num_vertices,
    outward_normals,
    padded_sub_entities,
    sub_entities,
    sub_entity_types,
)
from basix_pyramid.elements._element import (
    ENRICHED,
    VECTOR_NAMES,
    check_definition,
    check_vector_shape,
    definition,
)
from basix_pyramid.elements._functionals import count_dofs
from basix_pyramid.elements._quadrature import (
    Rule,
    named_rule,
    rule,
    rule_at_apexes,
    rule_for_poles,
)
from basix_pyramid.elements._tabulate import EXTERIOR, TABLE_ROUNDING, derivative_of, rounded_table
