"""What is known of where a mesh comes from."""

import dataclasses
import enum
import weakref
from collections.abc import Callable
from pathlib import Path

from basix_pyramid._types import Floats
from basix_pyramid.mesh._core.mesh import Mesh
from basix_pyramid.mesh._core.mesh_data import MeshData
from basix_pyramid.mesh._core.topology import Topology


class DeviationColumn(enum.IntEnum):
    """The columns of an array that says how far each cell is from the shape that it approximates.

    Each is relative to the cell, so that it holds for the cell's children too.

    Attributes:
        DISPLACEMENT: The unsigned volume between its faces and the true ones, over its volume.
        VOLUME: The true volume minus the cell's, over the cell's.
        AREA: The same for the area of those of its faces that approximate others.
    """

    DISPLACEMENT = 0
    VOLUME = 1
    AREA = 2


@dataclasses.dataclass
class Origin:
    """The facts, each of which may be set.

    Attributes:
        files: The files that the mesh was read from, or the mesh that it refines.
        deviations: For a part, on the first rank: a row of `DeviationColumn` for each cell, which
            measures it against the part's faces.
        remesh: Meshes that part again, given on the first rank rows of a point and a size there.
            Collective.
    """

    files: tuple[Path, ...] = ()
    deviations: Floats | None = None
    remesh: Callable[[Floats], MeshData] | None = None


_origins: weakref.WeakKeyDictionary[Topology, Origin] = weakref.WeakKeyDictionary()


def origin_of(mesh: Mesh) -> Origin:
    """Return a mesh's record."""
    return _origins.setdefault(mesh.topology, Origin())
