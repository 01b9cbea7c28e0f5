"""What a user's periods stand for."""

import numpy as np
import numpy.typing as npt

from basix_pyramid._errors import InputError, MeshError
from basix_pyramid._messages import format_point
from basix_pyramid._types import Floats

#: Some of the axes `"xyz"`, or translations as rows.
type Periods = str | npt.ArrayLike


def translations(periods: Periods, lengths: npt.ArrayLike = 1.0) -> Floats:
    """Return periods as rows, given the lengths of the body along the axes."""
    if isinstance(periods, str):
        axes = periods.lower().replace(",", "")
        if axes and set(axes) <= set("xyz") and len(set(axes)) == len(axes):
            return (np.eye(3) * np.asarray(lengths))[[axis in axes for axis in "xyz"]]
    else:
        try:
            rows = np.array(periods, float, ndmin=2)
            if rows.shape[1:] == (3,) and np.isfinite(rows).all() and rows.any(axis=1).all():
                return rows
        except TypeError, ValueError:
            pass
    raise InputError(f"periods are some of the axes xyz, or rows of translations, not {periods!r}")


def mismatch(place: Floats, translation: Floats, advice: str) -> MeshError:
    """Return the error for a face that has no image."""
    return MeshError(
        f"the walls do not match: the face at {format_point(place)} has no image at "
        f"{format_point(place + translation)}. {advice}"
    )
