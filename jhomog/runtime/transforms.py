"""How a whole fit behaves under `jax.vmap` and `jax.grad`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir, partial_eval
from jax.sharding import PartitionSpec

from jhomog.errors import InputError
from jhomog.numerics.arrays import is_traced


def under_trace(values: Any) -> bool:
    """Return whether JAX is tracing the values, or the calling code.

    Under `jax.jit` even an operation on a constant is traced, which is how the second case is detected.
    """
    return is_traced(values) or is_traced(jax.device_put(np.int32(0)))


def one_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a function so that, on a CPU, `jax.vmap` runs it for one member of the batch after another.

    A vectorized batch waits for its slowest loop and takes both sides of every branch, which pays only on an
    accelerator. Batched LAPACK calls can also deadlock the thread pool of XLA's CPU backend. If the batch is sharded,
    each device goes through its own share of it.
    """
    if jax.default_backend() != "cpu":
        return function
    single = custom_vmap(function)

    @single.def_vmap
    def in_turn(size: int, is_batched: Any, *arguments: Any) -> tuple[Any, Any]:
        (leaves, tree), flags = jax.tree.flatten(list(arguments)), jax.tree.leaves(is_batched)
        batches = {k: leaf for k, leaf in enumerate(leaves) if flags[k]}
        shared = {k: leaf for k, leaf in enumerate(leaves) if not flags[k]}

        def loop(batches: dict[int, Any], shared: dict[int, Any]) -> Any:
            return jax.lax.map(lambda own: single(*jax.tree.unflatten(tree, jax.tree.leaves(own | shared))), batches)

        results = _on_each_device(loop, list(batches.values()), size)(batches, shared)
        return results, jax.tree.map(lambda _: True, results)

    return single


def called_in_turn(function: Callable[[Any], Any], argument: Any) -> Any:
    """Call a function through `one_at_a_time`. It may close over traced values, such as a learning rate in a sweep."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(argument)

    def evaluated(constants: list[Any], leaves: list[Any]) -> list[Any]:
        return jax.core.eval_jaxpr(closed.jaxpr, constants, *leaves)

    results = one_at_a_time(evaluated)(list(closed.consts), jax.tree.leaves(argument))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _on_each_device(loop: Callable[[Any, Any], Any], batches: list[Any], size: int) -> Callable[[Any, Any], Any]:
    """Wrap the loop so that each device runs it on its own share of the batches, which are its first argument.

    A plain loop over sharded batches would first gather them.
    """
    for sharding in (jax.typeof(each).sharding for each in batches):
        mesh = sharding.mesh
        if axes := sharding.spec[0] or (mesh.auto_axes if mesh.auto_axes and size % mesh.size == 0 else None):
            split, whole = PartitionSpec(axes), PartitionSpec()
            return jax.shard_map(loop, mesh=mesh, in_specs=(split, whole), out_specs=split, check_vma=False)
    return loop


def with_gradient(search: Callable[[Any, Any], Any], follow: Callable[[Any, Any, Any, Any], Any]) -> Callable[..., Any]:
    """Give a search the gradient of a simpler function, which has the same value and slope where the search ended.

    Args:
        search: A function from (varied, fixed) to (result, others). Only the result can be differentiated, and only
            with respect to `varied`. A gradient of the others is NaN, so that it cannot be mistaken for zero.
        follow: The simpler function, from (varied, fixed, result, others) to the result.
    """

    search = one_at_a_time(jax.jit(search))  # JAX calls the search several times, and jit traces it only once.

    def forward(varied: Any, fixed: Any) -> tuple[Any, Any]:
        found = search(varied, fixed)
        return found, (varied, fixed, *found)

    def pulled_back(cotangent: Any, varied: Any, *rest: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return jax.vjp(lambda each: follow(each, *rest), varied)[1](cotangent)[0]

    def backward(saved: Any, cotangents: Any) -> tuple[Any, None]:
        others = [jnp.any(leaf != 0) for leaf in jax.tree.leaves(cotangents[1]) if leaf.dtype != jax.dtypes.float0]
        gradient = one_at_a_time(pulled_back)(cotangents[0], *saved)
        return jax.tree.map(lambda leaf: jnp.where(jnp.any(jnp.array(others)), jnp.nan, leaf), gradient), None

    function = jax.custom_vjp(lambda varied, fixed: forward(varied, fixed)[0])
    function.defvjp(forward, backward)
    return function


def _refuse(*_: Any, complaint: str) -> None:
    raise InputError(complaint)


_forward_only = Primitive("forward_only")
"""An identity that is applied to tangents, and raises an error in reverse mode.

Reverse mode first evaluates it partially and later transposes it, and both of those rules raise the error.
"""
_forward_only.def_impl(lambda tangent, complaint: tangent)
_forward_only.def_abstract_eval(lambda tangent, complaint: tangent)
mlir.register_lowering(_forward_only, lambda _, tangent, complaint: [tangent])
batching.defvectorized(_forward_only)
ad.deflinear2(_forward_only, _refuse)
getattr(partial_eval, "custom_partial_eval_rules", {})[_forward_only] = _refuse


def without_gradient(values: Any, complaint: str) -> Any:
    """Return the values, guarded so that `jax.grad` with respect to them raises an InputError at once.

    Forward differentiation still works.
    """

    def tangents(primals: Any, changes: Any) -> Any:
        def guarded(leaf: Any) -> Any:
            return leaf if leaf.dtype == jax.dtypes.float0 else _forward_only.bind(leaf, complaint=complaint)

        return primals[0], jax.tree.map(guarded, changes[0])

    identity = jax.custom_jvp(lambda each: each)
    identity.defjvp(tangents)
    return identity(values)
