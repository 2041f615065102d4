"""The separable network as plain arrays: N(x, y) = sum of kernel[i, j] f_i(x) f_j(y), and likewise in 1D and 3D.

Each axis has the same small network f: a hidden layer of tanh units, whose linear outputs are orthonormal features.
"""

import functools

import numpy as np
from numpy.polynomial import legendre

from jhomog.numerics.arrays import Array
from jhomog.numerics.perceptron import Layers, forward

_UNITS_PER_FEATURE = 1.5
_STEEPNESS = 0.14
"""The slope of each tanh unit, divided by the number of features.

Steeper units follow the slope of a smooth u poorly at the faces. Flatter ones need weights so large that float32 cannot
evaluate the network.
"""


def most_features(gauss_points: int) -> int:
    """Return the most features that an axis with n Gauss points can have.

    More features could oscillate unseen between the points, which are pi / n apart in the middle of [-1, 1].
    """
    return round(min(0.75 * gauss_points, 12 + gauss_points / 2))


@functools.cache
def axis_layers(width: int) -> Layers:
    """Return the weights of the network f, which has `width` features on [-1, 1].

    The first feature is a constant. The others are the principal components of the tanh units, the smoothest first.
    """
    slope = _STEEPNESS * width
    # The centres of the outermost units lie beyond the ends of the interval.
    biases = (slope + 1) * np.linspace(-1, 1, round(_UNITS_PER_FEATURE * width))
    x, weights = legendre.leggauss(4 * width)
    units = np.tanh(slope * x[:, None] + biases)
    mean = weights @ units / 2
    _, sizes, directions = np.linalg.svd(np.sqrt(weights / 2)[:, None] * (units - mean), full_matrices=False)
    mixing = directions[: width - 1].T / sizes[: width - 1]
    mixing *= np.sign((units[-1] - mean) @ mixing)  # The signs of singular vectors differ between machines.
    hidden = np.full((1, len(biases)), slope), biases
    return [hidden, (np.pad(mixing, [(0, 0), (1, 0)]), np.append(1.0, -mean @ mixing))]


def separable(layers: Layers, kernel: Array, points: Array) -> Array:
    """Evaluate the network at `points` (n, d), and return the values as (n, 1)."""
    features = [forward(layers, "tanh", points[:, axis : axis + 1]) for axis in range(kernel.ndim)]
    values = features[0] @ kernel.reshape(len(kernel), -1)
    for each in features[1:]:
        values = (each[:, :, None] * values.reshape(len(points), len(kernel), -1)).sum(axis=1)
    return values
