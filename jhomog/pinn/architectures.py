"""The kinds of network that can be trained: a perceptron, a separable network, a constant, and a user's Flax module.

Each has `init(key)`, which returns (params, constants), and `apply(params, constants, x)`, which maps one point of [-1,
1]^d to `outputs` numbers that depend only on the coordinates `inputs`. Flax is imported only when a network is traced,
so that a run from stored traces never loads it.
"""

import functools
import itertools
import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jhomog.errors import InputError
from jhomog.numerics import random
from jhomog.numerics.arrays import Array
from jhomog.numerics.perceptron import to_params
from jhomog.numerics.separable import axis_layers, separable

Variables = tuple[Any, Any]


@dataclass(frozen=True)
class Perceptron:
    """A `Network` whose weights start from a Glorot normal distribution.

    A `reach` above 0 steepens the first hidden layer in proportion, and scatters its units across the box. `last`
    scales the first weights of the output layer.
    """

    inputs: tuple[int, ...]
    outputs: int
    depth: int
    width: int
    activation: str
    reach: float = 0.0
    last: float = 1.0

    @property
    def sizes(self) -> tuple[int, ...]:
        return (len(self.inputs), *[self.width] * self.depth, self.outputs)

    @property
    def weight_count(self) -> int:
        return sum((inputs + 1) * outputs for inputs, outputs in itertools.pairwise(self.sizes))

    @property
    def description(self) -> Any:
        return [self.depth, self.width]

    def init(self, key: Array) -> Variables:
        normal, uniform = random.normal_and_uniform(key, self.weight_count)
        layers, used = [], 0
        for index, shape in enumerate(itertools.pairwise(self.sizes)):
            part, used = slice(used, used + math.prod(shape)), used + math.prod(shape)
            kernel, bias = math.sqrt(2 / sum(shape)) * normal[part].reshape(shape), np.zeros(shape[1])
            if index == 0 and self.reach:
                kernel = kernel * (self.reach * math.sqrt(shape[1] / 12))
                bias = -(kernel * uniform[part].reshape(shape)).sum(axis=0)
            layers.append((kernel * self.last if index == self.depth else kernel, bias))
        return to_params(layers), {}

    @functools.partial(jax.jit, static_argnums=0)  # Traced once for its many uses.
    def apply(self, params: Any, constants: Any, x: jax.Array) -> jax.Array:
        from jhomog.pinn.networks import Network

        network = Network(self.depth, self.width, self.activation, self.outputs)
        return jnp.asarray(network.apply({"params": params}, jnp.stack([x[axis] for axis in self.inputs])))


@dataclass(frozen=True)
class Separable:
    """The network of `numerics.separable`. It is linear in its trained weights, so least squares finds u quickly."""

    dimension: int
    width: int
    outputs = 1

    @property
    def weight_count(self) -> int:
        return int(self.width**self.dimension)

    @property
    def description(self) -> Any:
        return [1, self.width]

    def init(self, key: Array) -> Variables:
        """Draw weights for a small and smooth function, by halving their size from each feature to the next."""
        sizes = functools.reduce(np.multiply.outer, [0.5 ** np.arange(self.width)] * self.dimension)
        normal = random.normal_and_uniform(key, sizes.size)[0].reshape(sizes.shape)
        return {"Dense_0": {"kernel": 0.01 * sizes * normal}}, {}

    @functools.partial(jax.jit, static_argnums=0)  # Traced once for its many uses.
    def apply(self, params: Any, constants: Any, x: jax.Array) -> jax.Array:
        layers = jax.tree.map(lambda leaf: leaf.astype(x.dtype), axis_layers(self.width))
        with jax.default_matmul_precision("highest"):  # As in `Network`.
            return separable(layers, params["Dense_0"]["kernel"], x[None])[0]


@dataclass(frozen=True)
class Constant:
    outputs: int
    description = "a constant"

    def init(self, key: Array) -> Variables:
        return {"value": np.zeros(self.outputs)}, {}

    def apply(self, params: Any, constants: Any, x: jax.Array) -> jax.Array:
        return jnp.asarray(params["value"])


class UserModule:
    """A user's Linen or NNX module. It is given all d coordinates, with zeros for those that it must ignore."""

    def __init__(self, module: Any, role: str, dimension: int, inputs: tuple[int, ...], outputs: int) -> None:
        self.module, self.dimension, self.inputs, self.outputs = module, dimension, inputs, outputs
        self.description = type(module).__name__
        try:
            params, constants = jax.eval_shape(self._variables, np.zeros(2, np.uint32))
            shape = jax.eval_shape(self._call, params, constants, jnp.zeros(dimension)).shape
        except Exception as error:
            raise InputError(
                f"the {role} {self.description} failed on one point of shape ({dimension},): {error}"
            ) from error
        if math.prod(shape) != outputs:
            raise InputError(f"the {role} {self.description} gives shape {shape}. It must give ({outputs},).")
        self.weight_count = sum(leaf.size for leaf in jax.tree.leaves(params))
        if not self.weight_count:
            raise InputError(f"the {role} {self.description} has no parameters to train.")

    def __hash__(self) -> int:
        return id(self.module)

    def __eq__(self, other: object) -> bool:
        """The same module in the same role shares compiled programs, even if its fields cannot be hashed."""
        return isinstance(other, UserModule) and self._identity == other._identity

    @property
    def _identity(self) -> tuple[Any, ...]:
        return id(self.module), self.dimension, self.inputs, self.outputs

    def init(self, key: Array) -> Variables:
        return jax.jit(self._variables)(key) if self._is_linen else self._variables(key)

    def apply(self, params: Any, constants: Any, x: jax.Array) -> jax.Array:
        seen = jnp.where(np.isin(np.arange(self.dimension), self.inputs), x, 0)
        return jnp.reshape(self._call(params, constants, seen), self.outputs).astype(x.dtype)

    @property
    def _is_linen(self) -> bool:
        import flax.linen

        return isinstance(self.module, flax.linen.Module)

    def _split(self) -> Any:
        from flax import nnx

        return nnx.split(self.module, nnx.Param, ...)

    def _variables(self, key: Array) -> Variables:
        import flax.nnx

        if not self._is_linen:
            return flax.nnx.to_pure_dict(self._split()[1]), {}
        typed = jax.random.wrap_key_data(key, impl="threefry2x32")
        variables = flax.core.unfreeze(flax.core.meta.unbox(self.module.init(typed, jnp.zeros(self.dimension))))
        return variables.pop("params", {}), variables

    def _call(self, params: Any, constants: Any, x: jax.Array) -> jax.Array:
        if self._is_linen:
            return jnp.asarray(self.module.apply({"params": params, **constants}, x))
        from flax import nnx

        graph, weights, rest = self._split()
        weights = jax.tree.unflatten(jax.tree.structure(weights), jax.tree.leaves(params))
        return jnp.asarray(nnx.merge(graph, weights, rest, copy=True)(x))


def is_flax_module(value: Any) -> bool:
    from flax import linen, nnx

    return isinstance(value, linen.Module | nnx.Module)
