"""The feed-forward network (equation 3.1 of the paper), in Flax."""

import flax.linen as nn
import jax
import jax.numpy as jnp

from jhomog.numerics.perceptron import ACTIVATIONS


class Network(nn.Module):
    r"""A fully connected feed-forward network, as a Flax Linen module.

    For L hidden layers with the activation σ, it computes

    $$
    h_0 = x, \qquad h_k = \sigma(W_k h_{k-1} + b_k), \qquad N(x) = W_{L+1} h_L + b_{L+1}.
    $$

    It maps one point of shape (d,) to an array of shape (outputs,). The weights start from a Glorot normal distribution
    and the biases from zero, both in the floating-point type of the point.

    Attributes:
        depth: The number L of hidden layers.
        width: The number of units in each hidden layer.
        activation: "tanh", "sin", "swish" or "softplus".
        outputs: The number of outputs.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import jhomog
        >>> network, x = jhomog.Network(depth=1, width=8), jnp.zeros(2)
        >>> variables = network.init(jax.random.key(0), x)
        >>> variables["params"]["Dense_0"]["kernel"].shape
        (2, 8)
        >>> network.apply(variables, x).tolist()  # The biases start at zero.
        [0.0]
    """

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
