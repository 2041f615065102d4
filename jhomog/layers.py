"""The weights of a feed-forward network as plain arrays, which a stored fit can evaluate without Flax or JAX."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from jhomog.arrays import Array, namespace

Layers = list[tuple[Array, Array]]
"""(kernel, bias) for each layer."""

ACTIVATIONS: dict[str, Callable[[Array], Array]] = {
    "tanh": lambda h: namespace(h).tanh(h),
    "sin": lambda h: namespace(h).sin(h),
    "swish": lambda h: h * (1 + namespace(h).tanh(h / 2)) / 2,
    "softplus": lambda h: namespace(h).logaddexp(h, 0.0),
}


@dataclass(frozen=True)
class Architecture:
    inputs: int
    depth: int
    width: int
    outputs: int
    activation: str

    @property
    def sizes(self) -> tuple[int, ...]:
        return (self.inputs, *[self.width] * self.depth, self.outputs)

    @property
    def weight_count(self) -> int:
        return sum((inputs + 1) * outputs for inputs, outputs in itertools.pairwise(self.sizes))

    def glorot(self, random: np.random.Generator, reach: float, last: float = 1.0) -> np.ndarray:
        """Flat Glorot normal weights, drawn on the host so that a fit need not compile a random number generator.

        A `reach` above 0 steepens the first layer by that factor and scatters its units across the box. `last` scales
        the output layer.
        """
        pieces = []
        for index, (fan_in, fan_out) in enumerate(itertools.pairwise(self.sizes)):
            kernel = random.normal(scale=np.sqrt(2 / (fan_in + fan_out)), size=(fan_in, fan_out))
            bias = np.zeros(fan_out)
            if index == 0 and reach:
                kernel *= reach * np.sqrt(fan_out / 12)
                bias = -np.sum(kernel * random.uniform(-1, 1, size=kernel.shape), axis=0)
            pieces += [kernel.ravel() * (last if index == self.depth else 1.0), bias]
        return np.concatenate(pieces)


def unpack(weights: Array, sizes: Sequence[int]) -> Layers:
    """Layers of the given sizes from one flat vector."""
    shapes = list(itertools.pairwise(sizes))
    ends = np.cumsum([count for inputs, outputs in shapes for count in (inputs * outputs, outputs)])
    pieces = namespace(weights).split(weights, ends[:-1])
    return [(pieces[2 * k].reshape(shape), pieces[2 * k + 1]) for k, shape in enumerate(shapes)]


def forward(layers: Layers, activation: str, points: Array) -> Array:
    """The network at points (n, inputs)."""
    for kernel, bias in layers[:-1]:
        points = ACTIVATIONS[activation](points @ kernel + bias[None])
    return points @ layers[-1][0] + layers[-1][1][None]
