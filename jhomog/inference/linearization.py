"""What an engine hands to the inference layer: the readings, linear in the parameters around a point."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jhomog.numerics.least_squares import compress
from jhomog.problem.parameters import ParameterLayout


class Block(NamedTuple):
    """One experiment, in units of its variation. Any rows with the same sums of squares as the readings' will do."""

    jacobian: np.ndarray
    residual: np.ndarray


@dataclass(frozen=True, eq=False)
class Linearization:
    """residual = jacobian (parameters - at) + noise, for each block."""

    layout: ParameterLayout
    at: np.ndarray
    blocks: list[Block]

    @classmethod
    def of(cls, layout: ParameterLayout, at: np.ndarray, rows: list[np.ndarray]) -> "Linearization":
        """From each experiment's [jacobian, residual], side by side, as either engine gives them."""
        return cls(layout, at, [Block(each[:, :-1], each[:, -1]) for each in rows])

    def whitened(self, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(G, y) such that y = G (parameters - centre) + standard normal noise, with few rows."""
        layout, parts = self.layout, []
        for k, block in enumerate(self.blocks):
            rows = np.zeros((len(block.residual), layout.size + 1))
            rows[:, layout.columns(k)] = block.jacobian
            rows[:, -1] = block.residual + rows[:, :-1] @ (self.at - layout.centre)
            parts.append(rows / noise[k])
        rows = compress([np.vstack(parts)])
        return rows[:, :-1], rows[:, -1]

    @property
    def misfit(self) -> np.ndarray:
        """Each experiment's root mean square residual."""
        return np.array([np.linalg.norm(block.residual) for block in self.blocks]) / np.sqrt(self.layout.counts)

    def residuals(self, parameters: np.ndarray) -> list[np.ndarray]:
        step = parameters - self.at
        return [b.residual - b.jacobian @ step[self.layout.columns(k)] for k, b in enumerate(self.blocks)]
