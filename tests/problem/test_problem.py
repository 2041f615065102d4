import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jhomog import Experiment, InputError, Problem, read_problem
from jhomog.problem.coefficient import CoefficientForm

X = np.linspace(0.1, 0.9, 9)


def test_columns_and_vectors_are_the_same():
    flat, tall = (Problem((0, 1), Experiment(x, x**2)).setups[0] for x in (X, X[:, None]))
    assert (flat.points.shape, flat.readings.shape) == ((9, 1), (9,))
    np.testing.assert_array_equal(flat.readings, tall.readings)


@pytest.mark.parametrize("source", ["sin(x)", np.sin, math.sin, lambda x: np.sin(x)[:, None]])
def test_forms_of_a_source(source):
    np.testing.assert_allclose(Problem((0, 1), Experiment(source=source)).setups[0].source(X[:, None]), np.sin(X))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"readings": X[None]}, r"shape \(1, 9\)"),
        ({"readings": X[:8]}, "for 9 points"),
        ({"readings": X * np.nan}, "not finite"),
        ({"points": X + 0.2}, "outside the domain"),
        ({"points": np.zeros((9, 2))}, "shape"),
        ({"source": "log(x - 0.5)"}, "source is not finite at x ="),
        ({"source": lambda x: np.outer(x, x)}, "one value each"),
        ({"source": lambda x, y: x}, "lambda x:"),
        ({"boundary": {"x_min": {"value": 1}}}, "nothing is given for x_max"),
        ({"boundary": {"xmin": 0}}, "Did you mean 'x_min'"),
        ({"boundary": {"default": {"value": 1, "flux": 2}}}, "exactly one"),
        ({"boundary": {"default": {"robin": {"h": 1}}}}, "both h and ambient"),
        ({"boundary": {"default": {"robin": {"h": -1, "ambient": 0}}}}, "negative"),
        ({"wells": [{"at": [2], "rate": 1}]}, "outside the domain"),
        ({"noise": 0}, "positive"),
        ({"offset": "unkown"}, "unknown"),
    ],
)
def test_faults(changes, words):
    with pytest.raises(InputError, match=f"experiment 0: .*{words}"):
        Problem((0, 1), Experiment(**{"points": X, "readings": X, **changes}))


@given(st.lists(st.floats(-4, 4), min_size=6, max_size=6))
def test_any_components_give_a_positive_definite_tensor(components):
    tensor = CoefficientForm.of("full", None, ("x", "y", "z")).tensor(np.array(components))
    np.testing.assert_array_equal(tensor, tensor.T)
    np.testing.assert_allclose(np.diag(tensor), np.exp(components[:3]))
    assert np.linalg.eigvalsh(tensor).min() > 0


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_problem_files_from_windows(rod_file, encoding):
    text = "# Größe\n" + rod_file.read_text().replace('"readings', "'.\\readings").replace('csv"', "csv'")
    rod_file.write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert len(read_problem(rod_file).setups[0].readings) == 80


def test_a_sigma_column_is_used(rod_file):
    rod_file.with_name("readings.csv").write_text("x,u,sigma\n0.1,1,0.5\n0.2,2,0.25\n")
    assert read_problem(rod_file).setups[0].sigma.tolist() == [0.5, 0.25]
