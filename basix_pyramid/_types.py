"""Short names for the types that all layers use."""

import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import numpy.typing as npt

type Floats = npt.NDArray[np.floating[Any]]
type Ints = npt.NDArray[np.integer[Any]]
type Bools = npt.NDArray[np.bool_]

#: Takes points of shape (3, n) and says which of them are meant, as in DOLFINx.
type Marker = Callable[[Floats], Bools]


#: Takes points of shape (3, n) and returns values of shape (n,) or (components, n), as in DOLFINx.
type PointFunction = Callable[[Floats], npt.ArrayLike]

#: Options for PETSc, FFCx or DOLFINx's compiler, by name.
type Options = Mapping[str, object]

type Filename = str | os.PathLike[str]


#: What a command prints as JSON.
type Record = dict[str, Any]
