"""QR factorizations that reduce a least-squares problem to an equivalent one with fewer rows."""

from collections.abc import Iterable

import numpy as np


def triangle(matrix: np.ndarray) -> np.ndarray:
    """Return the factor R of the QR factorization."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def compress(parts: Iterable[np.ndarray]) -> np.ndarray:
    """Return a matrix R with R'R = M'M and no more rows than columns, where M is the `parts` stacked vertically."""
    rows = None
    for part in parts:
        rows = part if rows is None else np.vstack([rows, part])
        if rows.shape[0] > rows.shape[1]:
            rows = triangle(rows)
    assert rows is not None
    return rows
