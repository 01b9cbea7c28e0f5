"""Formulas in x, y, z and a file's data. They are parsed into UFL, and never run as Python."""

import collections
import contextlib
import re
import sys
import unicodedata
from collections.abc import Callable, Iterator, Mapping
from typing import cast

import ufl
from ufl.core.expr import Expr

from basix_pyramid._errors import InputError
from basix_pyramid.poisson import _operations as operations
from basix_pyramid.poisson._operations import (
    COMPARISONS,
    CONSTANTS,
    FUNCTIONS,
    Operand,
    OperationError,
)

#: The most terms of a sum or factors of a product, and the most symbols of a whole formula.
_MAX_TERMS = 2000
_MAX_SYMBOLS = 200_000
#: UFL recurses, so a long sum or product becomes a tree, of runs of this length.
_RUN = 8
#: The parser recurses this deep for 200 brackets, which is as many as Python takes.
_FRAMES = 3000

_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻"
_SYMBOL = re.compile(
    r"0[xob][\da-f_]+|(?:\d[\d_]*\.?[\d_]*|\.\d[\d_]*)(?:e[-+]?\d[\d_]*)?"
    rf"|[{_SUPERSCRIPTS}]+|[^\W{_SUPERSCRIPTS}]+|`[^`]*`|\*\*|[<>=!]=|&&|\|\||\S",
    re.IGNORECASE,
)
_DECIMAL_COMMA = "a decimal comma must be a point, as in 1.5"
#: What to write in place of a symbol that other languages have.
_INSTEAD = {
    **dict.fromkeys("×·⋅∙", "*"),
    **dict.fromkeys("–—", "-"),
    **dict.fromkeys(["&", "&&"], "and"),
    **dict.fromkeys(["|", "||"], "or"),
    **{"÷": "/", "=": "==", "≤": "<=", "≥": ">=", "≠": "!=", "√": "sqrt(…)", "π": "pi"},
    **dict.fromkeys(["?", "if"], "where(condition, a, b)"),
}


class UnknownName(InputError):
    """A name that only the data of a mesh could explain."""


def parse(
    text: str, x: ufl.SpatialCoordinate, data: Mapping[str, Expr], is_condition: bool = False
) -> Operand:
    """Return a formula as a UFL expression, or as a number if it has no x, y, z or data.

    A condition becomes 1 where it holds, and else 0.
    """
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(limit + _FRAMES)
    kind = InputError
    try:
        return _Parser(text, {**CONSTANTS, **dict(zip("xyz", x, strict=True))}, data).formula(
            is_condition
        )
    except InputError as error:
        kind = type(error)
        reason = str(error)
    except RecursionError:
        reason = "its brackets or powers are nested too deeply"
    finally:
        sys.setrecursionlimit(limit)
    shown = text if len(text) < 80 else text[:77] + "..."
    raise kind(f"bad expression {shown!r}: {reason}")


class _Parser:
    """Recursive descent. Python's own parser would recurse once for each term of a sum."""

    def __init__(self, text: str, names: dict[str, Operand], data: Mapping[str, Expr]) -> None:
        self._text = text.replace("−", "-")
        found = _SYMBOL.finditer(self._text)
        self._symbols = collections.deque(("**" if m[0] == "^" else m[0], m.start()) for m in found)
        self._names = names
        self._data = data
        if len(self._symbols) > _MAX_SYMBOLS:
            raise InputError(
                f"it has {len(self._symbols):,} symbols, and may have {_MAX_SYMBOLS:,}"
            )
        self._symbols.append(("", len(text)))

    def formula(self, is_condition: bool) -> Operand:
        result = self._either()
        self._expect("")
        with self._at(0):
            if is_condition and not operations.is_condition(result):
                raise OperationError("this must be a condition, such as x < 1")
            result = operations.call("where", [result, 1.0, 0.0]) if is_condition else result
            operations.check_numbers(result)
        return result

    # The symbols

    @property
    def _place(self) -> int:
        return self._symbols[0][1]

    def _take(self, *choices: str) -> str | None:
        """Remove and return the next symbol, if it is one of these."""
        return self._symbols.popleft()[0] if self._symbols[0][0] in choices else None

    def _expect(self, wanted: str) -> None:
        """Take a closing bracket or the end, after a value, or say why something else is there."""
        symbol, place = self._symbols[0]
        if symbol == wanted:
            self._take(*wanted)
        elif re.match(r"\d,\d", self._text[place - 1 :]):
            raise self._error(place, _DECIMAL_COMMA)
        elif symbol and symbol[0] in _SUPERSCRIPTS:
            power = unicodedata.normalize("NFKC", symbol).replace("−", "-")
            raise self._error(place, f"a superscript is no power: write ^{power}")
        elif symbol not in _INSTEAD and re.match(r"[\w(`]|\.\d", symbol):
            raise self._error(place, "an operator is missing: for a product write *, as in 2*x")
        else:
            raise self._unexpected(f"a {wanted} is missing" if wanted else "")

    def _unexpected(self, otherwise: str) -> InputError:
        symbol, place = self._symbols[0]
        if symbol in _INSTEAD:
            return self._error(place, f"write {_INSTEAD[symbol]} in place of {symbol}")
        return self._error(place, otherwise or f"{symbol} has no meaning here")

    def _error(self, place: int, reason: str, kind: type[InputError] = InputError) -> InputError:
        rest = self._text[place:]
        where = f"at character {place + 1} ({rest[:12] + '...' * (len(rest) > 12)!r})"
        return kind(f"{where if rest else 'at its end'}, {reason}")

    @contextlib.contextmanager
    def _at(self, place: int) -> Iterator[None]:
        """Give the place to the error of an operation."""
        try:
            yield
        except OperationError as error:
            raise self._error(place, str(error)) from None
        except InputError:
            raise
        except ArithmeticError, ValueError:
            raise self._error(place, "there is no finite, real value") from None

    # The grammar, from the loosest operator to the tightest

    def _either(self) -> Operand:
        return self._connected("or", self._both)

    def _both(self) -> Operand:
        return self._connected("and", self._comparison)

    def _connected(self, word: str, operand: Callable[[], Operand]) -> Operand:
        result = operand()
        while self._symbols[0][0] == word:
            with self._at(self._symbols.popleft()[1]):
                result = operations.connect(word, result, operand())
        return result

    def _comparison(self) -> Operand:
        if self._symbols[0][0] == "not":
            with self._at(self._symbols.popleft()[1]):
                return operations.negate(self._comparison())
        result = left = self._sum()
        while self._symbols[0][0] in COMPARISONS:
            sign, place = self._symbols.popleft()
            right = self._sum()
            with self._at(place):
                test = operations.compare(sign, left, right)
                result = test if result is left else operations.connect("and", result, test)
            left = right
        return result

    def _sum(self) -> Operand:
        return self._chain(self._product, "+", "-", "terms")

    def _product(self) -> Operand:
        return self._chain(self._signed, "*", "/", "factors")

    def _chain(self, operand: Callable[[], Operand], join: str, inverse: str, noun: str) -> Operand:
        links = [(join, self._place, operand())]
        while self._symbols[0][0] in (join, inverse):
            links.append((*self._symbols.popleft(), operand()))
        if len(links) > _MAX_TERMS:
            raise InputError(f"it has {len(links):,} {noun} in a row, and may have {_MAX_TERMS:,}")
        while len(links) > _RUN:
            runs = [links[i : i + _RUN] for i in range(0, len(links), _RUN)]
            links = [(*run[0][:2], self._fold(run, join, inverse)) for run in runs]
        return self._fold(links, join, inverse)

    def _fold(self, links: list[tuple[str, int, Operand]], join: str, inverse: str) -> Operand:
        """Combine operands from left to right, with the first sign taken out: -(a + b - c)."""
        first_sign, _, result = links[0]
        for sign, place, operand in links[1:]:
            with self._at(place):
                result = operations.arithmetic(
                    join if sign == first_sign else inverse, result, operand
                )
        return result

    def _signed(self) -> Operand:
        place = self._place
        if sign := self._take("+", "-"):
            value = self._signed()
            with self._at(place):
                return value if sign == "+" else operations.arithmetic("*", -1.0, value)
        base = self._atom()
        while self._symbols[0][0] == "[":
            base = self._component(base)
        place = self._place
        if not self._take("**"):
            return base
        exponent = self._signed()
        with self._at(place):
            return operations.call("pow", [base, exponent])

    def _component(self, value: Operand) -> Operand:
        place = self._symbols.popleft()[1]
        index = self._sum()
        self._expect("]")
        count, *_ = operations.shape_of(value) or (0,)
        if not isinstance(index, float) or index not in range(count):
            choices = (
                f"the components are 0 to {count - 1}" if count else "a scalar has no components"
            )
            raise self._error(place, choices)
        return operations.plain(cast(Expr, value)[int(index)])

    def _atom(self) -> Operand:
        symbol, place = self._symbols[0]
        if self._take("("):
            result = self._either()
            self._expect(")")
            return result
        if self._take("["):
            return self._tensor(place)
        if re.match(r"\.?\d", symbol):
            with self._at(place):
                return operations.plain(_number(self._symbols.popleft()[0]))
        is_quoted = len(symbol) > 1 and symbol[0] == "`"
        if not (is_quoted or symbol.isidentifier()) or (
            symbol in _INSTEAD and symbol not in self._data
        ):
            raise self._unexpected("a number, a name or a bracket is missing")
        self._symbols.popleft()
        name = self._text[place + 1 : place + len(symbol) - 1] if is_quoted else symbol
        known = name if is_quoted else unicodedata.normalize("NFKC", symbol)
        if not is_quoted and known in self._names:
            return self._names[known]
        if not is_quoted and self._take("("):
            return self._call(known, place)
        if name in self._data:
            return self._data[name]
        if known in FUNCTIONS:
            raise self._error(place, f"{known} needs brackets, as in {known}(x)", UnknownName)
        arrays = [name if name.isidentifier() else f"`{name}`" for name in self._data]
        choices = ", ".join([*self._names, *arrays])
        raise self._error(place, f"unknown name {name!r}: use {choices}", UnknownName)

    def _listed(self, closing: str) -> tuple[list[Operand], int | None]:
        """Return the values up to a bracket, and the place of a comma between two digits."""
        values = []
        doubt = None
        while not self._take(closing):
            values.append(self._either())
            place = self._place
            if not self._take(","):
                self._expect(closing)
                break
            if re.match(r"\d,\d", self._text[place - 1 :]):
                doubt = doubt or place
        return values, doubt

    def _call(self, name: str, place: int) -> Operand:
        if name not in FUNCTIONS:
            raise self._error(
                place, f"unknown function {name!r}: use {', '.join(sorted(FUNCTIONS))}"
            )
        arguments, doubt = self._listed(")")
        if doubt and len(arguments) > FUNCTIONS[name][0]:
            raise self._error(doubt, f"{name} has too many arguments: {_DECIMAL_COMMA}")
        with self._at(place):
            return operations.call(name, arguments)

    def _tensor(self, place: int) -> Operand:
        entries, doubt = self._listed("]")
        shapes = set(map(operations.shape_of, entries))
        if (len(entries), *shapes) not in ((3, ()), (6, ()), (9, ()), (3, (3,))):
            reason = "a tensor is [kx, ky, kz], or three such rows in brackets"
            raise self._error(doubt or place, f"{reason}{f', and {_DECIMAL_COMMA}' * bool(doubt)}")
        with self._at(place):
            operations.check_numbers(*entries)
        return ufl.as_tensor(entries)


def _number(symbol: str) -> float:
    return float(int(symbol, 0) if symbol[:2].lower() in ("0x", "0o", "0b") else symbol)
