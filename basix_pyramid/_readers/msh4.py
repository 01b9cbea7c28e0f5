"""The entities, nodes, elements and data blocks of MSH 4.0 to 4.2."""

import dataclasses

import numpy as np

from basix_pyramid._errors import MeshError
from basix_pyramid._readers.gmsh_kinds import node_count
from basix_pyramid._readers.msh_sections import ElementBlock, Section
from basix_pyramid._readers.raw import RawMesh
from basix_pyramid._types import Floats, Ints


@dataclasses.dataclass
class _ModelEntities:
    """The model entities of a file, by dimension and tag.

    Attributes:
        groups: The physical groups of each entity.
        partitions: The partitions of each partitioned entity.
        ghosts: The entities whose elements are copies of those of another partition.
        partition_count: The number of partitions of the complete mesh.
    """

    groups: dict[tuple[int, int], list[int]] = dataclasses.field(default_factory=dict)
    partitions: dict[tuple[int, int], list[int]] = dataclasses.field(default_factory=dict)
    ghosts: set[tuple[int, int]] = dataclasses.field(default_factory=set)
    partition_count: int = 1


def read(
    sections: list[Section], version: float, raw: RawMesh
) -> tuple[Ints, Floats, list[ElementBlock]]:
    """Return the labels of the nodes, the nodes, and the elements. Warnings go to `raw`."""
    old = version < 4.1
    entities = _ModelEntities()
    for section in sections:
        if section.name in ("Entities", "PartitionedEntities"):
            _read_entities(section, version, entities)
        elif section.name == "GhostElements" and version >= 4.2:
            _mark_ghost_entities(section, entities)
    labels: list[Ints] = [np.zeros(0, np.int64)]
    x: list[Floats] = [np.zeros((0, 3))]
    blocks: list[ElementBlock] = []
    meshed_volumes: set[int] = set()
    for section in sections:
        if section.name == "Nodes":
            _read_nodes(section, old, labels, x)
        elif section.name == "Elements":
            meshed_volumes |= _read_elements(section, old, entities, blocks)
    present = {p for tag in meshed_volumes for p in entities.partitions.get((3, tag), ())}
    if len(present) == 1 < entities.partition_count:
        piece = f"one of {entities.partition_count} pieces"
        raw.warn_of_decomposition(piece, "have gmsh merge their files")
    return np.concatenate(labels), np.vstack(x), blocks


def read_data_blocks(section: Section, component_count: int) -> list[tuple[Ints, Floats]]:
    """Return the blocks of a $NodeData or $ElementData `section` of MSH 4.2, after its tags.

    A block is the labels of n nodes or elements, and their values of shape (n, `component_count`).
    """
    block_count, claimed = section.sizes(4)[:2].tolist()
    blocks = []
    for _ in range(block_count):
        labels = section.sizes(section.size())
        values = section.doubles(len(labels) * component_count)
        blocks.append((labels, values.reshape(len(labels), component_count)))
    _check_total(section, claimed, sum(len(labels) for labels, _ in blocks))
    return blocks


def _read_entities(section: Section, version: float, entities: _ModelEntities) -> None:
    """Add the records of an $Entities or $PartitionedEntities `section` to `entities`."""
    partitioned = section.name == "PartitionedEntities"
    if partitioned:
        entities.partition_count = section.size()
        entities.ghosts |= {(3, tag) for tag in section.ints(2 * section.size())[::2].tolist()}
    for dim, count in enumerate(section.sizes(4).tolist()):
        for _ in range(count):
            tag = int(section.ints(1)[0])
            parent_dim = dim
            if partitioned:
                parent_dim = int(section.ints(2)[0])
                entities.partitions[dim, tag] = section.ints(section.size()).tolist()
            section.doubles(6 if dim or version < 4.1 else 3)
            groups = np.unique(np.abs(section.ints(section.size()))).tolist()
            if dim:
                section.ints(section.size())  # The bounding entities.
            if dim and version >= 4.2:
                section.ints(2 * section.size())  # The embedded entities.
            # Where partitions meet, gmsh makes entities that have the groups of their parents.
            entities.groups.setdefault((dim, tag), groups if parent_dim == dim else [])
    section.check_end()


def _mark_ghost_entities(section: Section, entities: _ModelEntities) -> None:
    """Mark the entities of other partitions, if $GhostElements is that of a single partition.

    MSH 4.2 stores the ghost elements of a partition's file in the entities that own them.
    """
    receivers = set()
    for _ in range(section.sizes(2)[0]):
        receivers.add(int(section.ints(2)[1]))
        section.sizes(section.size())
    if len(receivers) == 1:
        entities.ghosts |= {
            entity for entity, owners in entities.partitions.items() if receivers.isdisjoint(owners)
        }


def _block_header(section: Section, old: bool) -> tuple[int, int, int, int]:
    """Return the dimension and the tag of an entity, a kind or a flag, and a count."""
    first, second, kind = section.ints(3).tolist()
    dim, tag = (second, first) if old else (first, second)
    return dim, tag, kind, section.size()


def _check_total(section: Section, claimed: int, found: int) -> None:
    section.check_end()
    if claimed != found:
        raise MeshError(
            f"the header of ${section.name} claims {claimed} entries, but it has {found}"
        )


def _read_nodes(section: Section, old: bool, labels: list[Ints], x: list[Floats]) -> None:
    num_blocks, claimed = section.sizes(2 if old else 4)[:2].tolist()
    found = 0
    for _ in range(num_blocks):
        dim, _, parametric, count = _block_header(section, old)
        if not 0 <= dim <= 3:
            raise MeshError(f"the file is damaged: $Nodes has an entity of dimension {dim}")
        columns = 3 + (dim % 3 if parametric else 0)
        if old:
            own, table = section.labelled_rows(count, columns)
        else:
            own = section.sizes(count)
            table = section.doubles(count * columns).reshape(count, columns)
        labels.append(own)
        x.append(table[:, :3])
        found += count
    _check_total(section, claimed, found)


def _read_elements(
    section: Section, old: bool, entities: _ModelEntities, blocks: list[ElementBlock]
) -> set[int]:
    """Add the blocks of elements, and return the tags of the volumes that have some."""
    filled = set()
    num_blocks, claimed = section.sizes(2 if old else 4)[:2].tolist()
    next_id = sum(len(block.ids) for block in blocks)
    found = 0
    for _ in range(num_blocks):
        dim, tag, kind, count = _block_header(section, old)
        columns = 1 + node_count(kind)
        table = (section.ints if old else section.sizes)(count * columns).reshape(count, columns)
        found += count
        if count and (dim, tag) not in entities.ghosts:
            ids = next_id + np.arange(count)
            next_id += count
            members: dict[int, Ints] = dict.fromkeys(entities.groups.get((dim, tag), []), ids)
            blocks.append(ElementBlock(kind, table[:, 1:], ids, table[:, 0], members))
            filled.update([tag] if dim == 3 else [])
    _check_total(section, claimed, found)
    return filled
