"""Formulas in x, y and z."""

import math

import numpy as np
import pytest
from helpers import FOUR_TYPES, read

from basix_pyramid import InputError, fem, poisson


def solve(**options):
    return poisson.solve(read(FOUR_TYPES), **options)


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("-x^2 + 2**-1", 0.25),
        ("0x10 / 1_6.0e0 - .5 - x / 2. / 2 * 4 + --y", 0.25),
        ("2^3^2 / 512 * y", 0.25),
        ("sin(pi*x) + cos(0) + log(e) + sqrt(abs(-z))", 4),
        ("max(x, y) - min(1, z) + atan2(y, x) + (-x)^3", -0.625 + math.atan(0.5)),
    ],
)
def test_formulas(formula, value):
    u = solve(degree=1, dirichlet=formula).u
    assert fem.evaluate(u, [0.5, 0.25, 1])[0] == pytest.approx(value)


@pytest.mark.parametrize(
    "formula",
    [
        *("", "2x", "x +", "t", "foo(x)", "sin", "sin(x, y)", "x < 1", "1j", "True", "x # y"),
        *("x.real", "x[0]", "'1'", "__import__('os').getpid()", "(lambda: 1)()"),
        *(
            "1/0",
            "x/0",
            "9^9^9",
            "sqrt(-1)",
            "(-8)^0.5",
            "1e999",
            "nan",
            "(x",
            "x)",
            "x y",
            "1..2",
            "(" * 500,
        ),
    ],
)
def test_bad_formulas_are_refused_before_the_mesh_is_read(formula):
    with pytest.raises(InputError, match="bad expression"):
        poisson.solve("no such file.msh", source=formula)


def series(terms):
    """A formula with this many terms, of both signs, and its value at (0.5, 0.25, 1)."""
    signs = np.random.default_rng(0).choice([-1, 1], terms)
    text = " ".join(f"{'+-'[int(s < 0)]} sin({i}*x + y)/{i}^3" for i, s in enumerate(signs, 1))
    return text, sum(s * math.sin(i / 2 + 0.25) / i**3 for i, s in enumerate(signs, 1))


@pytest.mark.slow
def test_2000_terms_are_taken_and_more_refused():
    text, value = series(2000)
    assert fem.evaluate(solve(degree=1, exact=text).u, [0.5, 0.25, 1]) == pytest.approx(value)
    with pytest.raises(InputError, match=r"^.{0,100}it has 2,001 terms in a row.{0,30}$"):
        solve(source=series(2001)[0])


def test_a_long_product_and_the_deepest_nesting_can_be_differentiated():
    assert solve(exact="x" + " * (1 + y) / (1 + y)" * 300).h1_error < 1e-9
    assert solve(exact="(" * 45 + "x" + " + y) * 1.01" * 45).h1_error < 1e-9
    horner = "(1 + x*" * 80 + "1" + ")" * 80
    assert fem.evaluate(solve(dirichlet=horner).u, [0.5, 0, 0]) == pytest.approx(2)
    for depth in (190, 1000):
        with pytest.raises(InputError, match=r"^.{0,140}nested too deeply.{0,80}$"):
            solve(exact="sin(1 + x*" * depth + "x" + ")" * depth)


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("where(x > 0.25, 2, 3) + where(y >= 1 or z < 1, 10, 20)", 22),
        ("where(0 < y < x and not z != 1, x, y)", 0.5),
        ("where(1 < 2, 2 − x, 0)", 1.5),
    ],
)
def test_conditions(formula, value):
    u = solve(degree=1, dirichlet=formula).u
    assert fem.evaluate(u, [0.5, 0.25, 1])[0] == pytest.approx(value)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("x + 1,5", "character 6 .*decimal comma"),
        ("sin(0,5*x)", "character 6 .*decimal comma"),
        ("1 + 2x", r"character 6 .*for a product write \*"),
        ("x² + 1", r"character 2 .*write \^2"),
        ("where(x > 0 & y > 0, 1, 2)", "character 13 .*write and"),
        ("2 * (x > 0)", "character 3 .*write where"),
        ("sin(x", r"at its end, a \) is missing"),
    ],
)
def test_an_error_gives_the_place_and_the_cause(formula, message):
    with pytest.raises(InputError, match=message):
        solve(source=formula)
