"""What an engine hands to the inference layer: the readings, linear in the parameters around a point."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jhomog.inference.space import Space


class Block(NamedTuple):
    """One experiment, in units of its variation. Any rows with the same sums of squares as the readings' will do."""

    jacobian: np.ndarray
    residual: np.ndarray


@dataclass(frozen=True, eq=False)
class Linearization:
    """residual = jacobian (parameters - at) + noise, for each block."""

    space: Space
    at: np.ndarray
    blocks: list[Block]

    def whitened(self, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(G, y) such that y = G (parameters - centre) + standard normal noise, with few rows."""
        space, parts = self.space, []
        for k, block in enumerate(self.blocks):
            rows = np.zeros((len(block.residual), space.size + 1))
            rows[:, space.columns(k)] = block.jacobian
            rows[:, -1] = block.residual + rows[:, :-1] @ (self.at - space.centre)
            parts.append(rows / noise[k])
        rows = compress([np.vstack(parts)])
        return rows[:, :-1], rows[:, -1]

    @property
    def misfit(self) -> np.ndarray:
        """Each experiment's root mean square residual."""
        return np.array([np.linalg.norm(block.residual) for block in self.blocks]) / np.sqrt(self.space.counts)

    def residuals(self, parameters: np.ndarray) -> list[np.ndarray]:
        step = parameters - self.at
        return [b.residual - b.jacobian @ step[self.space.columns(k)] for k, b in enumerate(self.blocks)]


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
