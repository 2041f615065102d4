"""The Fit that users hold: a result that can also save, draw and describe itself.

Each of those methods imports its libraries when it is first used, so that evaluating a stored fit starts quickly.
"""

import os
from typing import Any

from jhomog.errors import located
from jhomog.io import store
from jhomog.results.result import Result


class Fit(Result):
    """A learned G-limit `A*` and the homogenized solutions u0, with their uncertainty.

    `jhomog.fit` and `jhomog.load` return one. Its methods take points as (n, d), as (n,) in 1D, or as one point (d,),
    and compute in float64 with NumPy, whatever precision JAX is set to.

    Every method that takes points also works under `jax.jit`, `jax.vmap` and `jax.grad`. It then uses JAX's precision,
    and cannot check that the points lie in the domain.

    Attributes:
        restarts: Every restart, with its own fields, loss history and reason for stopping.
        best: The index of the restart with the lowest objective. The fit reports that restart's fields.

    Examples:
        A rod with A = 2 and f = 1 has u0 = 1/16 in the middle.

        >>> import numpy as np
        >>> import jhomog
        >>> x = np.linspace(0.1, 0.9, 9)
        >>> rod = jhomog.Experiment(x, x * (1 - x) / 4, source=1, boundary=0, noise=1e-3)
        >>> fit = jhomog.fit(jhomog.Problem((0, 1), rod, varies_with=[]), method="fem")
        >>> lower, upper = fit.coefficient_band(0.5)
        >>> bool(lower < 2 < upper), round(float(fit.solution(0.5)), 4)
        (True, 0.0625)
    """

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the stored fit, fields.csv, summary.json, fit.png and report.html into a folder.

        If writing fails part of the way, the fit is kept in another folder, which the error names.

        Args:
            folder: The folder, which is made if necessary. An earlier fit in it is replaced.
        """
        from jhomog.io.folder import save

        save(self, folder)

    def plot(self, truth: Any = None) -> Any:
        """Draw `A*` and u0, with their bands and the readings.

        Args:
            truth: A known `A*` to draw beside the fit's, in any form that `solve` takes as a coefficient.

        Returns:
            A Matplotlib figure.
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
    """Read a stored fit, which needs none of the problem's original files.

    Args:
        folder: A folder that `Fit.save` or the command `jhomog fit` wrote.

    Returns:
        The Fit that was stored there.

    Examples:
        >>> import tempfile
        >>> import numpy as np
        >>> import jhomog
        >>> x = np.linspace(0.1, 0.9, 9)
        >>> rod = jhomog.Experiment(x, x * (1 - x) / 4, source=1, boundary=0, noise=1e-3)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jhomog.fit(jhomog.Problem((0, 1), rod, varies_with=[]), method="fem").save(f"{folder}/rod")
        ...     fit = jhomog.load(f"{folder}/rod")
        >>> round(float(fit.coefficient(0.5)), 1)
        2.0
    """
    return Fit(**vars(store.read(folder)))
