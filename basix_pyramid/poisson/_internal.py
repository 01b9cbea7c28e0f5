"""What the layers above may use of `poisson`, beside its public names. It is not for users."""

from basix_pyramid.poisson._data import BY_GROUP
from basix_pyramid.poisson._mesh_source import prepare_mesh
from basix_pyramid.poisson._solution import solved_of
from basix_pyramid.poisson._solve import check_space, check_tolerance, checked_data, meshing_for
