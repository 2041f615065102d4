"""The separable network as plain arrays: N(x, y) = sum of kernel[i, j] f_i(x) f_j(y), and likewise in 1D and 3D.

Each axis has the same small network f: a layer of tanh units, and a linear layer that gives orthonormal features.
"""

import functools

import numpy as np
from numpy.polynomial import legendre

from jhomog.numerics.arrays import Array
from jhomog.numerics.perceptron import Layers, forward

_UNITS_PER_FEATURE = 1.5
_STEEPNESS = 0.14
"""A unit's slope over the number of features. Steeper ones follow the slope of a smooth u poorly at the faces. Flatter
ones need weights so large that float32 cannot evaluate the network."""


def most_features(gauss_points: int) -> int:
    """Along an axis. More could ripple unseen between the points, which are pi / n apart in the middle."""
    return round(min(0.75 * gauss_points, 12 + gauss_points / 2))


@functools.cache
def axis_layers(width: int) -> Layers:
    """Of `width` features on [-1, 1], the smoothest first: a constant, and the principal components of the units."""
    slope = _STEEPNESS * width
    biases = (slope + 1) * np.linspace(-1, 1, round(_UNITS_PER_FEATURE * width))  # They reach beyond the ends.
    x, weights = legendre.leggauss(4 * width)
    units = np.tanh(slope * x[:, None] + biases)
    mean = weights @ units / 2
    _, sizes, directions = np.linalg.svd(np.sqrt(weights / 2)[:, None] * (units - mean), full_matrices=False)
    mixing = directions[: width - 1].T / sizes[: width - 1]
    mixing *= np.sign((units[-1] - mean) @ mixing)  # The signs of singular vectors differ between machines.
    hidden = np.full((1, len(biases)), slope), biases
    return [hidden, (np.pad(mixing, [(0, 0), (1, 0)]), np.append(1.0, -mean @ mixing))]


def separable(layers: Layers, kernel: Array, points: Array) -> Array:
    """The network at points (n, d), as (n, 1)."""
    features = [forward(layers, "tanh", points[:, axis : axis + 1]) for axis in range(kernel.ndim)]
    values = features[0] @ kernel.reshape(len(kernel), -1)
    for each in features[1:]:
        values = (each[:, :, None] * values.reshape(len(points), len(kernel), -1)).sum(axis=1)
    return values
