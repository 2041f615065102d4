"""Fit example 4.1 or 4.3 with DeepXDE. Usage: deepxde_fit.py DATA.npz OUT.npz ADAM_STEPS LBFGS_STEPS DATA_WEIGHT.

The networks are those of the paper's Table 1, with the same hard constraint, in float64 on PyTorch.
"""

import os
import sys
import time
from typing import Any

os.environ["DDE_BACKEND"] = "pytorch"

import deepxde as dde
import numpy as np
import torch


class Pair(dde.nn.NN):
    """The two networks. The output has a column for u and one for each entry of A, which varies along the last axis."""

    def __init__(self, lower: float, dimension: int, scale: float) -> None:
        super().__init__()
        hidden = ([30] * 3, [30] * 3) if dimension == 1 else ([45] * 4, [40] * 2)
        self.solution = dde.nn.FNN([dimension, *hidden[0], 1], "tanh", "Glorot normal")
        self.coefficient = dde.nn.FNN([1, *hidden[1], dimension], "tanh", "Glorot normal")
        self.lower, self.scale = lower, scale

    def forward(self, x: Any) -> Any:
        z = 2 * (x - self.lower) - 1
        u = self.scale * torch.prod(1 - z**2, dim=1, keepdim=True) * self.solution(z)
        return torch.cat([u, torch.exp(self.coefficient(z[:, -1:]))], dim=1)


def residual(x: Any, y: Any) -> Any:
    total = torch.cos(torch.pi * x) if x.shape[1] == 1 else 1.0
    for axis in range(x.shape[1]):
        flux = y[:, 1 + axis : 2 + axis] * dde.grad.jacobian(y, x, i=0, j=axis)
        total = total + dde.grad.jacobian(flux, x, i=0, j=axis)
    return total


def main(source: str, target: str, adam_steps: str, lbfgs_steps: str, weight: str) -> None:
    dde.config.set_default_float("float64")
    dde.config.set_random_seed(0)
    given = np.load(source)
    points, readings, grid = given["points"], given["readings"], given["grid"]
    dimension = points.shape[1]
    started = time.perf_counter()
    box = dde.geometry.Interval(0, 1) if dimension == 1 else dde.geometry.Rectangle([1, 1], [2, 2])
    observed = dde.icbc.PointSetBC(points, readings[:, None], component=0)
    data = dde.data.PDE(
        box, residual, [observed], num_domain=190 if dimension == 1 else 1600, train_distribution="uniform"
    )
    model = dde.Model(data, Pair(grid.min(), dimension, float(readings.std())))
    weights = [1.0, float(weight)]
    model.compile("adam", lr=1e-3, loss_weights=weights)
    model.train(iterations=int(adam_steps), display_every=10**6)
    dde.optimizers.set_LBFGS_options(maxiter=int(lbfgs_steps), gtol=0)
    dde.optimizers.LBFGS_options["iter_per_step"] = min(1000, int(lbfgs_steps))  # PyTorch ends only between rounds.
    model.compile("L-BFGS", loss_weights=weights)
    model.train(display_every=10**6)
    seconds = time.perf_counter() - started
    np.savez(target, coefficient=model.predict(grid)[:, 1:].squeeze(), seconds=seconds, version=dde.__version__)


if __name__ == "__main__":
    main(*sys.argv[1:])
