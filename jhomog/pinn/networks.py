"""The feed-forward networks (equation 3.1 of the paper), in Flax."""

import functools

import flax.linen as nn
import jax
import jax.numpy as jnp

from jhomog.arrays import Array
from jhomog.layers import ACTIVATIONS, Architecture, unpack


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


@functools.partial(jax.jit, static_argnums=0)
def apply(architecture: Architecture, weights: Array, x: jax.Array) -> jax.Array:
    """The network with its weights in one flat vector."""
    layers = unpack(weights, architecture.sizes)
    tree = {f"Dense_{k}": {"kernel": kernel, "bias": bias} for k, (kernel, bias) in enumerate(layers)}
    network = Network(architecture.depth, architecture.width, architecture.activation, architecture.outputs)
    return jnp.asarray(network.apply({"params": tree}, x))
