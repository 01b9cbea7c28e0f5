"""A UFL expression as a list of NumPy operations."""

import itertools
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.core.expr import Expr

from basix_pyramid.elements._internal import EXTERIOR
from basix_pyramid.fem._compiler.curl_and_div import ExteriorDerivative
from basix_pyramid.fem._compiler.leaf import Component, Leaf, reader
from basix_pyramid.fem._compiler.operations import Operation, Values, numpy_operation
from basix_pyramid.fem._quadrature.rules import CONTINUOUS
from basix_pyramid.mesh._internal import Sample

#: A product of test and trial functions, or of none.
type Product = tuple[Leaf, ...]


#: Takes one sample, or those of two sides, to the values of some expressions.
type Program = Callable[[Sequence[Sample]], list[Values]]


class Compiler:
    """Turns scalar components of UFL into steps of NumPy, each of which is computed only once.

    Each step has a slot for its result, numbered from 1. Slot 0 holds the samples.

    Args:
        affine: Whether the cells are affine, so that the Jacobian's derivatives can be left out.
        get_operation: Returns the function that computes an operator node, or None for others.
        get_reader: Returns the function that reads a leaf from the program's argument.
    """

    def __init__(
        self,
        affine: bool = False,
        get_operation: Callable[[Expr], Operation | None] = numpy_operation,
        get_reader: Callable[[Leaf], Operation] = reader,
    ) -> None:
        self._affine = affine
        self._get_operation, self._get_reader = get_operation, get_reader
        self._steps: list[tuple[Operation, tuple[int, ...]]] = []
        self._slots: dict[Hashable, int] = {}
        self._leaves: dict[int, Leaf] = {}
        self._literals: dict[int, float] = {}
        self._zero = self._literal(0.0)
        self._one = self._literal(1.0)

    def pole_order(self, outputs: Sequence[int]) -> int:
        """Return the strongest pole that some slots may have at an apex: see `CONTINUOUS`."""
        orders: dict[int, float] = {slot: leaf.pole_order for slot, leaf in self._leaves.items()}
        for slot, (function, operands) in enumerate(self._steps, start=1):
            own = [orders.get(operand, CONTINUOUS) for operand in operands]
            order = max(own, default=CONTINUOUS)
            if order > 0 and function is np.multiply:
                order += max(min(own), 0)
            elif order > 0 and function is operator.pow:
                order *= max(self._literals.get(operands[1], 1), 0)
            elif order > 0 and function is np.sqrt:
                order /= 2
            orders.setdefault(slot, order)
        return int(max(orders[slot] for slot in outputs))

    def components(self, expression: Expr) -> list[int]:
        """Add an expression that is `in_reference_terms`, and return the slots of its values."""
        return [self._emit(expression, c, {}) for c in np.ndindex(expression.ufl_shape)]

    def factors(self, slot: int) -> dict[Product, int]:
        """Write an integrand as a sum of products, and return the slot of the factor of each."""
        sums: dict[int, dict[Product, int]] = {
            own: {(leaf,): self._one}
            for own, leaf in self._leaves.items()
            if isinstance(leaf.terminal, ufl.Argument)
        }
        for own, (function, operands) in enumerate(self._steps[:slot], start=1):
            if any(operand in sums for operand in operands):
                terms = [sums.get(o, {} if o == self._zero else {(): o}) for o in operands]
                sums[own] = self._distribute(function, operands, terms)
        return {p: f for p, f in sums.get(slot, {(): slot}).items() if f != self._zero}

    def _distribute(
        self, function: Operation, operands: tuple[int, ...], sums: list[dict[Product, int]]
    ) -> dict[Product, int]:
        """Apply one of the four operations that a linear expression can have to sums."""
        if function is np.multiply:
            pairs = itertools.product(sums[0].items(), sums[1].items())
            return {_test_first(p + q): self._step(function, f, g) for (p, f), (q, g) in pairs}
        if function is np.divide:
            return {p: self._step(function, f, operands[1]) for p, f in sums[0].items()}
        condition = operands[:-2]  # That of `where`. A sum has none.
        first, second = sums[-2:]
        return {
            p: self._step(function, *condition, first.get(p, self._zero), second.get(p, self._zero))
            for p in first | second
        }

    def program(self, outputs: Sequence[int]) -> Program:
        """Return the program that computes some slots."""
        # Going backwards, drop the steps that nothing needs, and note where each slot is last
        # used: freeing it there keeps the arrays in the cache.
        needed = {0, *outputs}
        schedule: list[tuple[int, Operation, tuple[int, ...], set[int]]] = []
        for slot, (function, arguments) in reversed(list(enumerate(self._steps, start=1))):
            if slot in needed:
                schedule.append((slot, function, arguments, set(arguments) - needed))
                needed.update(arguments)
        schedule.reverse()

        def run(sides: Sequence[Sample]) -> list[Values]:
            slots: dict[int, Any] = {0: sides}
            with np.errstate(all="ignore"):
                for slot, function, arguments, finished in schedule:
                    slots[slot] = function(*[slots[i] for i in arguments])
                    for i in finished:
                        del slots[i]
            return [slots[i] for i in outputs]

        return run

    def _step(self, function: Operation, *arguments: int) -> int:
        # UFL leaves the zeros and ones of a derivative in place, and they are most of it.
        if function is np.multiply and self._zero in arguments:
            return self._zero
        if function is np.divide and arguments[0] == self._zero:
            return self._zero
        for operation, neutral in ((np.multiply, self._one), (np.add, self._zero)):
            if function is operation and neutral in arguments:
                a, b = arguments
                return b if a == neutral else a
        if function is np.where and arguments[1] == arguments[2]:
            return arguments[1]
        key = (function, arguments)
        if key not in self._slots:
            self._steps.append(key)
            self._slots[key] = len(self._steps)
        return self._slots[key]

    def _literal(self, value: float) -> int:
        if value not in self._slots:
            self._steps.append((lambda: np.float64(value), ()))
            self._slots[value] = len(self._steps)
            self._literals[len(self._steps)] = value
        return self._slots[value]

    def _emit(self, e: Expr, component: Component, indices: dict[int, int]) -> int:
        """Return the slot of one component of an expression, given its free indices."""
        key = (e, component, tuple(indices[i] for i in e.ufl_free_indices))
        if key not in self._slots:
            self._slots[key] = self._translate(e, component, indices)
        return self._slots[key]

    def _translate(self, e: Expr, component: Component, indices: dict[int, int]) -> int:
        operands = e.ufl_operands
        if isinstance(e, classes.Indexed):
            chosen = [indices[i.count()] if isinstance(i, ufl.Index) else i for i in operands[1]]
            return self._emit(operands[0], tuple(map(int, chosen)), indices)
        if isinstance(e, classes.ComponentTensor):
            bound = {i.count(): c for i, c in zip(operands[1], component, strict=True)}
            return self._emit(operands[0], (), indices | bound)
        if isinstance(e, classes.ListTensor):
            return self._emit(operands[component[0]], component[1:], indices)
        if isinstance(e, classes.Variable):
            return self._emit(operands[0], component, indices)
        function = self._get_operation(e)
        if function and isinstance(e, classes.IndexSum):
            bindings = [indices | {e.index().count(): k} for k in range(e.dimension())]
            total, *terms = (self._emit(operands[0], component, b) for b in bindings)
            for term in terms:
                total = self._step(function, total, term)
            return total
        if function:
            parts = [self._emit(o, component if o.ufl_shape else (), indices) for o in operands]
            return self._step(function, *parts)
        if isinstance(e, classes.ConstantValue):
            return self._literal(float(e.evaluate((), {}, component, {})))
        return self._leaf_step(e, component)

    def _leaf_step(self, e: Expr, component: Component) -> int:
        axes = []
        side = 0
        while isinstance(e, classes.ReferenceGrad | classes.ReferenceValue | classes.Restricted):
            if isinstance(e, classes.ReferenceGrad):
                axes.append(component[-1])
                component = component[:-1]
            side |= isinstance(e, classes.NegativeRestricted)
            (e,) = e.ufl_operands
        if isinstance(e, classes.Jacobian):
            axes.append(component[1])
            component = component[:1]
            e = ufl.SpatialCoordinate(e.ufl_domains()[0])
        if self._affine and len(axes) > 1 and isinstance(e, classes.SpatialCoordinate):
            return self._zero
        flat = int(np.ravel_multi_index(component, e.ufl_shape)) if component else 0
        if isinstance(e, ExteriorDerivative):
            e, flat, axes = e.function, e.first + flat, list(EXTERIOR)
        leaf = Leaf(e, flat, tuple(sorted(axes)), side)
        if leaf not in self._slots:
            # `factors` takes the arguments out, so their steps never run.
            read = np.asarray if isinstance(e, ufl.Argument) else self._get_reader(leaf)
            self._steps.append((read, (0,)))
            self._slots[leaf] = len(self._steps)
            self._leaves[len(self._steps)] = leaf
        return self._slots[leaf]


def _test_first(product: Product) -> Product:
    return tuple(sorted(product, key=lambda leaf: leaf.terminal.number()))
