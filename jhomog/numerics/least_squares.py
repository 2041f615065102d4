"""Fewer rows for the same least-squares problem."""

from collections.abc import Iterable

import numpy as np


def triangle(matrix: np.ndarray) -> np.ndarray:
    """R of the QR factorization."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def compress(parts: Iterable[np.ndarray]) -> np.ndarray:
    """Rows R, no more of them than columns, with R'R = M'M for the matrix M that the parts stack up to."""
    rows = None
    for part in parts:
        rows = part if rows is None else np.vstack([rows, part])
        if rows.shape[0] > rows.shape[1]:
            rows = triangle(rows)
    assert rows is not None
    return rows
