"""The separable network as plain arrays: N(x, y) = sum of kernel[i, j] f_i(x) f_j(y), and likewise in 1D and 3D.

Each axis has the same small network f: a layer of tanh units, and a linear layer that makes them orthonormal.
"""

import functools

import numpy as np
from numpy.polynomial import legendre

from jhomog.numerics.arrays import Array
from jhomog.numerics.perceptron import Layers, forward

_STEEPNESS = 0.5
"""A unit's slope times the spacing of the units. Flatter ones are nearly dependent, and steeper ones leave steps."""


@functools.cache
def axis_layers(width: int) -> Layers:
    """Of `width` features on [-1, 1], the smoothest first. The units crowd toward the ends, as Gauss points do."""
    edges = -np.cos(np.linspace(0, np.pi, width))
    slopes = _STEEPNESS / np.diff(edges)
    hidden = slopes[None], -slopes * (edges[1:] + edges[:-1]) / 2
    x, weights = legendre.leggauss(4 * width)
    units, roots = np.tanh(x[:, None] * hidden[0] + hidden[1]), np.sqrt(weights / 2)[:, None]
    orthonormal = np.linalg.inv(np.linalg.qr(roots * np.column_stack([units, np.ones(len(x))]), mode="r"))
    gradients = roots * (slopes * (1 - units**2)) @ orthonormal[:-1]
    mixing = orthonormal @ np.linalg.svd(gradients)[2][::-1].T
    mixing *= np.sign(np.append(units[-1], 1) @ mixing)  # The signs of singular vectors differ between machines.
    return [hidden, (mixing[:-1], mixing[-1])]


def separable(layers: Layers, kernel: Array, points: Array) -> Array:
    """The network at points (n, d), as (n, 1)."""
    features = [forward(layers, "tanh", points[:, axis : axis + 1]) for axis in range(kernel.ndim)]
    values = features[0] @ kernel.reshape(len(kernel), -1)
    for each in features[1:]:
        values = (each[:, :, None] * values.reshape(len(points), len(kernel), -1)).sum(axis=1)
    return values
