"""The weights of a feed-forward network as plain arrays, which a stored fit can evaluate without Flax or JAX."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from jhomog.numerics.arrays import Array, namespace

Layers = list[tuple[Array, Array]]
"""A network's weights, as a pair (kernel, bias) for each hidden layer and for the output layer."""

ACTIVATIONS: dict[str, Callable[[Array], Array]] = {
    "tanh": lambda h: namespace(h).tanh(h),
    "sin": lambda h: namespace(h).sin(h),
    "swish": lambda h: h * (1 + namespace(h).tanh(h / 2)) / 2,
    "softplus": lambda h: namespace(h).logaddexp(h, 0.0),
}


def unpack(weights: Array, sizes: Sequence[int]) -> Layers:
    """Split a flat vector into kernels and biases. `sizes` has the widths from the input to the output."""
    shapes = list(itertools.pairwise(sizes))
    ends = np.cumsum([count for inputs, outputs in shapes for count in (inputs * outputs, outputs)])
    pieces = namespace(weights).split(weights, ends[:-1])
    return [(pieces[2 * k].reshape(shape), pieces[2 * k + 1]) for k, shape in enumerate(shapes)]


def pack(layers: Layers) -> np.ndarray:
    return np.concatenate([np.ravel(part) for layer in layers for part in layer])


def to_params(layers: Layers) -> dict[str, dict[str, Array]]:
    """Return the weights as the parameter tree of the Flax module `Network`."""
    return {f"Dense_{k}": {"kernel": kernel, "bias": bias} for k, (kernel, bias) in enumerate(layers)}


def from_params(params: dict[str, dict[str, Array]]) -> Layers:
    return [(params[f"Dense_{k}"]["kernel"], params[f"Dense_{k}"]["bias"]) for k in range(len(params))]


def forward(layers: Layers, activation: str, points: Array) -> Array:
    """Evaluate the network at `points` (n, inputs)."""
    for kernel, bias in layers[:-1]:
        points = ACTIVATIONS[activation](points @ kernel + bias[None])
    return points @ layers[-1][0] + layers[-1][1][None]
