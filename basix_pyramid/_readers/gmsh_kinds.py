"""gmsh's numbers for the kinds of element, and the order of their nodes."""

import contextlib
import functools
import importlib
import types
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from basix_pyramid._errors import MeshError
from basix_pyramid._readers.shapes import CORNERS, dimension
from basix_pyramid._types import Floats

#: For each shape, the complete kinds from order 1, and the incomplete ones from order 2.
_NUMBERS = {
    "point": ([15], []),
    "interval": ([1, 8, 26, 27, 28, *range(62, 67)], []),
    "triangle": ([2, 9, 21, 23, 25, *range(42, 47)], [9, 20, 22, 24, *range(52, 57)]),
    "quadrilateral": ([3, 10, 36, 37, 38, *range(47, 52)], [16, 39, 40, 41, *range(57, 62)]),
    "tetrahedron": ([4, 11, 29, 30, 31, *range(71, 75)], [11, 137, 32, 33, *range(79, 83)]),
    "pyramid": ([7, 14, *range(118, 125)], [19, *range(125, 132)]),
    "prism": ([6, 13, 90, 91, *range(106, 111)], [18, *range(111, 118)]),
    "hexahedron": ([5, 12, *range(92, 99)], [17, *range(99, 106)]),
}
#: For each shape: its edges, and the nodes in each layer of a complete element with n + 1 layers.
_LAYERS: dict[str, tuple[int, Callable[[int, int], int]]] = {
    "point": (0, lambda k, n: k == 0),
    "interval": (1, lambda k, n: 1),
    "triangle": (3, lambda k, n: k + 1),
    "quadrilateral": (4, lambda k, n: n + 1),
    "tetrahedron": (6, lambda k, n: (k + 1) * (k + 2) // 2),
    "pyramid": (8, lambda k, n: (k + 1) ** 2),
    "prism": (9, lambda k, n: (n + 1) * (n + 2) // 2),
    "hexahedron": (12, lambda k, n: (n + 1) ** 2),
}


class Kind(NamedTuple):
    """A kind of element. An incomplete one has nodes only on its edges."""

    shape: str
    order: int
    incomplete: bool


KINDS = {
    number: Kind(shape, order, incomplete)
    for shape, lists in _NUMBERS.items()
    for incomplete in (True, False)
    for order, number in enumerate(lists[incomplete], start=1 + incomplete)
}


def kind_of(shape: str, order: int) -> int:
    """Return gmsh's number for the complete element of an order."""
    return _NUMBERS[shape][0][0 if shape == "point" else order - 1]


@functools.cache
def node_count(kind: int) -> int:
    """Return the number of nodes of a kind of element."""
    if kind not in KINDS:
        raise MeshError(f"elements of gmsh's type {kind} are not supported")
    shape, order, incomplete = KINDS[kind]
    edges, layer = _LAYERS[shape]
    if incomplete:
        return len(CORNERS[shape]) + edges * (order - 1)
    return sum(layer(k, order) for k in range(order + 1))


def is_curved_cell(kind: int) -> bool:
    """Return whether a kind is a cell that has more nodes than corners."""
    return dimension(KINDS[kind].shape) == 3 and KINDS[kind].order > 1


@functools.cache
def reference_nodes(kind: int) -> Floats | None:
    """Find where the nodes of a curved cell lie, by having gmsh mesh the reference cell."""
    if not is_curved_cell(kind):
        return None
    gmsh = quiet_gmsh()
    shape, order, incomplete = KINDS[kind]
    gmsh.model.add(f"reference {kind}")
    mesh = gmsh.model.mesh
    corners = np.arange(1, len(CORNERS[shape]) + 1)
    volume = gmsh.model.addDiscreteEntity(3)
    mesh.addNodes(3, volume, corners, np.ravel(CORNERS[shape]))
    mesh.addElementsByType(volume, kind_of(shape, 1), [], corners)
    gmsh.option.setNumber("Mesh.SecondOrderIncomplete", incomplete)
    mesh.setOrder(order)
    return np.array([mesh.getNode(tag)[0] for tag in mesh.getElementsByType(kind)[1]])


def references(kinds: list[int]) -> dict[int, Floats | None]:
    """Return the `reference_nodes` of several kinds."""
    return {kind: reference_nodes(kind) for kind in kinds}


@functools.cache
def quiet_gmsh() -> types.ModuleType:
    """Load gmsh, and start a session that prints nothing and reads none of the user's options."""
    try:
        gmsh = importlib.import_module("gmsh")
    except OSError as error:
        raise MeshError(
            f"gmsh cannot start ({error}): on Debian or Ubuntu, run "
            "`apt-get install libgl1 libglu1-mesa libxcursor1 libxft2 libxinerama1 libgomp1`"
        ) from None
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    # The check only logs, and in gmsh 5 it takes 19 s for a single hexahedron of order 5.
    gmsh.option.setNumber("Mesh.HighOrderSkipQualityCheck", 1)
    return gmsh


@contextlib.contextmanager
def gmsh_errors(task: str) -> Iterator[None]:
    """Say what gmsh could not do. Its errors are of the plain class `Exception`."""
    try:
        yield
    except Exception as error:
        if type(error) is not Exception:
            raise
        raise MeshError(f"gmsh could not {task}: {error}") from None
