"""The feed-forward networks (equation 3.1 of the paper)."""

import itertools

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from jhomog.arrays import Array
from jhomog.layers import ACTIVATIONS, unpack


class Network(nn.Module):
    """`depth` hidden layers of `width` units, from one point (d,) to `outputs` numbers. Weights start Glorot normal."""

    depth: int
    width: int
    activation: str = "tanh"
    outputs: int = 1

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        x = jnp.asarray(x)
        for index, size in enumerate([self.width] * self.depth + [self.outputs]):
            # A TPU's default products keep too few digits for second derivatives.
            x = nn.Dense(size, kernel_init=nn.initializers.glorot_normal(), precision="highest", param_dtype=x.dtype)(x)
            if index < self.depth:
                x = jnp.asarray(ACTIVATIONS[self.activation](x))
        return x


def sizes(network: Network, inputs: int) -> tuple[int, ...]:
    return (inputs, *[network.width] * network.depth, network.outputs)


def apply(network: Network, weights: Array, x: jax.Array) -> jax.Array:
    """The network with its weights in one flat vector."""
    layers = unpack(weights, sizes(network, len(x)))
    tree = {f"Dense_{k}": {"kernel": kernel, "bias": bias} for k, (kernel, bias) in enumerate(layers)}
    return jnp.asarray(network.apply({"params": tree}, x))


def glorot(network: Network, inputs: int, random: np.random.Generator, reach: float, last: float = 1.0) -> np.ndarray:
    """Flat Glorot normal weights, drawn on the host so that a fit need not compile a random number generator.

    A `reach` above 0 steepens the first layer by that factor and scatters its units across the box. `last` scales the
    output layer.
    """
    pieces = []
    for index, (fan_in, fan_out) in enumerate(itertools.pairwise(sizes(network, inputs))):
        kernel = random.normal(scale=np.sqrt(2 / max(fan_in + fan_out, 1)), size=(fan_in, fan_out))
        bias = np.zeros(fan_out)
        if index == 0 and reach:
            kernel *= reach * np.sqrt(fan_out / 12)
            bias = -np.sum(kernel * random.uniform(-1, 1, size=kernel.shape), axis=0)
        pieces += [kernel.ravel() * (last if index == network.depth else 1.0), bias]
    return np.concatenate(pieces)
