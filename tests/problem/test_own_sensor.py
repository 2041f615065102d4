"""A new kind of sensor in one file. docs/extending.md shows the same class."""

from dataclasses import dataclass

import numpy as np
import pytest

import jhomog
from jhomog.problem.sensors import Probe, Sensor


@dataclass(frozen=True, eq=False)
class Fibre(Sensor):
    """The mean of u along a straight line."""

    start: tuple
    end: tuple

    def probe(self, rule):
        nodes, weights = np.polynomial.legendre.leggauss(6)
        points = self.start + np.outer((nodes + 1) / 2, np.subtract(self.end, self.start))
        return Probe(points, of_value=weights / 2)


ENDS = np.linspace(0, 1, 13)
SENSORS = {f"F{k}": Fibre(ENDS[[k]], ENDS[[k + 2]]) for k in range(11)}
EXACT = np.array([np.diff(ends**2 / 2 - ends**3 / 3)[0] for ends in np.column_stack([ENDS[:-2], ENDS[2:]])])
"""Their readings of u = x (1 - x) / 6, which solves -3 u'' = 1."""


def test_synthesize_reads_it():
    problem = jhomog.synthesize(jhomog.Problem((0, 1), jhomog.Experiment(source=1)), 3, sensors=SENSORS)
    np.testing.assert_allclose(problem.experiments[0].readings, EXACT, rtol=1e-6)


@pytest.mark.parametrize("method", ["pinn", "fem"])
def test_both_engines_fit_it_and_the_fit_is_stored_without_its_class(method, tmp_path):
    readings = EXACT + 2e-5 * np.random.default_rng(0).normal(size=11)
    problem = jhomog.Problem((0, 1), jhomog.Experiment(SENSORS, readings, source=1), varies_with=[])
    jhomog.fit(problem, method=method).save(tmp_path)
    fit = jhomog.load(tmp_path)
    lower, upper = fit.coefficient_band(0.5)
    assert 2.98 < lower < 3 < upper < 3.02 and "fibre by F0, F1" in repr(fit)
