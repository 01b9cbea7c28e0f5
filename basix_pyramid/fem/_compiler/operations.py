"""UFL's operators on scalars, as functions of arrays."""

import ctypes
import math
import operator
from collections.abc import Callable

import numpy as np
from ufl import classes
from ufl.core.expr import Expr

from basix_pyramid._errors import UnsupportedError

#: An array, or a number, that broadcasts to the points of some cells.
type Values = np.ndarray | np.floating
type Operation = Callable[..., Values]


def _bessel(name: str) -> Operation:
    """Return a Bessel function of the C library, from which FFCx takes it too."""

    def evaluate(order: float, x: Values) -> Values:
        function = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_int, ctypes.c_double)
        at = np.vectorize(function((name, ctypes.CDLL(None))), [float])
        return at(int(order), x)

    return evaluate


_OPERATIONS: dict[type, Operation] = {
    classes.Sum: np.add,
    classes.IndexSum: np.add,  # Of two of its terms.
    classes.Product: np.multiply,
    classes.Division: np.divide,
    classes.Power: operator.pow,
    classes.Abs: np.abs,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Sin: np.sin,
    classes.Cos: np.cos,
    classes.Tan: np.tan,
    classes.Asin: np.arcsin,
    classes.Acos: np.arccos,
    classes.Atan: np.arctan,
    classes.Atan2: np.arctan2,
    classes.Sinh: np.sinh,
    classes.Cosh: np.cosh,
    classes.Tanh: np.tanh,
    classes.Erf: np.vectorize(math.erf, otypes=[float]),
    classes.BesselJ: _bessel("jn"),
    classes.BesselY: _bessel("yn"),
    classes.MinValue: np.fmin,  # As in C, and so in FFCx, a number wins over NaN.
    classes.MaxValue: np.fmax,
    classes.Conditional: np.where,
    classes.EQ: np.equal,
    classes.NE: np.not_equal,
    classes.LT: np.less,
    classes.LE: np.less_equal,
    classes.GT: np.greater,
    classes.GE: np.greater_equal,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
}


def numpy_operation(e: Expr) -> Operation | None:
    """Return what computes a node of an expression from its operands, if it is such an operator."""
    if isinstance(e, classes.BesselFunction):
        order = e.ufl_operands[0]
        if not isinstance(order, classes.IntValue | classes.Zero):
            raise UnsupportedError(f"{type(e).__name__} of the order {order} is not supported")
    return _OPERATIONS.get(type(e))
