import math

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jhomog import InputError
from jhomog.problem.formula import MAX_DEPTH, MAX_LENGTH, Formula

POINT = np.array([[0.5, 2.0, -3.0]])


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-y^2", -4),
        ("2^3^2", 512),
        ("2*y^2 + 1", 9),
        ("y**-1", 0.5),
        ("8/y/2", 2),
        ("1 - y - 3", -4),
        ("1e-3*.5e3", 0.5),
        ("sin(pi*x) + log(e)", 2),
        ("where(x < 1, y, z)", 2),
        ("0 < x <= 0.4", 0),
        ("z < x < y", 1),
        ("(x > 0) - (y > 0)", 0),
        ("max(x, y, z) + min(x, z)", -1),
        ("−2 × π", -2 * math.pi),
        ("z^2", 9),
    ],
)
def test_values(text, value):
    assert Formula.parse(text, "xyz")(POINT) == pytest.approx([value])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("sinn(x)", "Did you mean 'sin'"),
        ("y", "domain has no y"),
        ("2x", "character 2"),
        ("1,5", "decimals with a point"),
        ("(x", r"Expected '\)'"),
        ("", "ends too soon"),
        ("sin(x, 1)", "takes 1"),
        ("__import__('os').getcwd()", "unknown name"),
        ("x.real", "unexpected"),
        ("(" * MAX_DEPTH + "x" + ")" * MAX_DEPTH, "nested deeper"),
        ("x+" * MAX_LENGTH, "limit"),
    ],
    ids=lambda value: value[:20],
)
def test_faults_are_explained(text, words):
    with pytest.raises(InputError, match=words):
        Formula.parse(text, "x")


def test_long_sums_and_huge_powers_end():
    assert Formula.parse("+".join(["x"] * 5000), "xyz")(POINT) == [2500]
    assert Formula.parse("9^9^9^9", "xyz")(POINT) == [np.inf]


def test_derivatives_of_whole_powers_are_finite_at_zero():
    formula = Formula.parse("x^2 + x^1", "x")
    assert jax.grad(jax.grad(lambda x: formula(x.reshape(1, 1))[0]))(0.0) == 2


def _combine(parts):
    binary = st.tuples(parts, st.sampled_from("+-*"), parts).map(
        lambda t: (
            f"({t[0][0]}){t[1]}({t[2][0]})",
            {"+": t[0][1] + t[2][1], "-": t[0][1] - t[2][1], "*": t[0][1] * t[2][1]}[t[1]],
        )
    )
    return binary | parts.map(lambda p: (f"tanh( {p[0]} )", math.tanh(p[1])))


@given(
    st.recursive(st.sampled_from([("x", 0.5), ("z", -3.0)]) | st.floats(-9, 9).map(lambda v: (repr(v), v)), _combine)
)
def test_agrees_with_arithmetic(pair):
    assert Formula.parse(pair[0], "xyz")(POINT) == pytest.approx([pair[1]], abs=1e-9)


@given(st.text("xye01.+-*/^(),<=> sinmax²_", max_size=20) | st.text(max_size=10))
def test_any_text_is_a_formula_or_an_input_error(text):
    try:
        formula = Formula.parse(text, "xy")
    except InputError as error:
        assert "character" in str(error)
    else:
        assert formula(POINT).shape == (1,)
