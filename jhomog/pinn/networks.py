"""The feed-forward network (equation 3.1 of the paper), in Flax."""

import flax.linen as nn
import jax
import jax.numpy as jnp

from jhomog.numerics.perceptron import ACTIVATIONS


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
