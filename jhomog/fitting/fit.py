"""The Fit that users hold: a result that can also save, draw and describe itself.

Each of those loads its libraries when it is first used, so that evaluating a stored fit starts quickly.
"""

import os
from typing import Any

from jhomog.errors import located
from jhomog.io import store
from jhomog.results.result import Result


class Fit(Result):
    """A learned G-limit A* and homogenized solutions u0, with their uncertainty.

    Points are (n, d), (n,) in 1D, or one point (d,). `coefficient` and `solution` work under `jax.grad`, `jax.vmap`
    and `jax.jit`. Outside those they return float64 NumPy arrays, whatever precision JAX is set to.

    Attributes:
        restarts: Every restart, with its own fields, loss history and reason for stopping.
        best: The index of the restart with the lowest objective. The fit's fields are that restart's.
    """

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the stored fit, fields.csv, summary.json, fit.png and report.html. An earlier fit there is replaced.

        If the folder cannot be written, the fit is kept in another, which the error names.
        """
        from jhomog.io.folder import save

        save(self, folder)

    def plot(self, truth: Any = None) -> Any:
        """A Matplotlib figure of A* and u0, with their bands and the readings.

        Args:
            truth: A known A* to draw beside the fit's, in any form that `solve` takes as a coefficient.
        """
        from jhomog.report.plots import overview

        if truth is None:
            return overview(self)
        from jhomog.prediction.learned import medium_of

        with located("truth"):
            return overview(self, medium_of(truth, self.chosen.domain))

    def __repr__(self) -> str:
        from jhomog.report.text import describe

        return describe(self)

    def _repr_html_(self) -> str:
        from jhomog.report.page import notebook_card

        return notebook_card(self)


def load(folder: str | os.PathLike[str]) -> Fit:
    """The fit that `Fit.save` or `jhomog fit` stored in a folder. It needs none of the original files."""
    return Fit(**vars(store.read(folder)))
