"""Run a kernel, which is a function for one restart, for every restart of every problem on all of JAX's devices."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.experimental
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jhomog.runtime.compiling import cpu_options, cpu_program, host_device
from jhomog.runtime.threads import in_threads

Job = tuple[Any, Any, Any]
"""The arguments of a kernel for one problem: the static ones, those that its restarts share, and each restart's own.

The last are stacked along axis 0.
"""

enable_x64 = vars(jax if hasattr(jax, "enable_x64") else jax.experimental)["enable_x64"]
"""The context that switches float64 on or off for one thread. Before version 0.8, JAX has it in `jax.experimental`."""


@contextlib.contextmanager
def on_host() -> Iterator[None]:
    """Compute in float64 on this process's CPU, whatever precision and device training uses."""
    with enable_x64(True), jax.default_device(host_device()):
        yield


@functools.lru_cache(128)
def program(
    kernel: Callable[..., Any], static: Any, devices: tuple[Any, ...], quick_compile: bool, stored: bool
) -> Any:
    """Return `kernel(static, shared, lane)`, vmapped over the lanes and compiled. A lane is one restart's own data.

    With several devices, each gets its own `shared` and its own lanes along a leading axis, so that no device waits for
    the loops of another.
    """
    lanes = jax.vmap(functools.partial(kernel, static), (None, 0))
    if stored and len(devices) == 1 and devices[0].platform == "cpu":
        return cpu_program(lanes, f"{kernel.__module__}.{kernel.__name__} {static}", quick_compile)
    options = cpu_options(quick_compile) if devices[0].platform == "cpu" else None
    if len(devices) == 1:
        return jax.jit(lanes, compiler_options=options)

    def local(shared: Any, own: Any) -> Any:
        return lanes(jax.tree.map(lambda leaf: leaf[0], shared), own)

    mesh, split = Mesh(np.array(devices), ("device",)), PartitionSpec("device")
    sharded = jax.shard_map(local, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
    return jax.jit(sharded, compiler_options=options)


def spread(
    kernel: Callable[..., Any], jobs: Sequence[Job], dtype: np.dtype, quick_compile: bool = False, stored: bool = False
) -> list[Any]:
    """Run the kernel for every restart of every job, and return the results of each job.

    The results are NumPy arrays with the restarts along axis 0, and every process gets all of them. `quick_compile` and
    `stored` turn on the quick compiler and the stored traces of the module `compiling`.
    """
    if not jobs:
        return []
    devices = tuple(jax.devices())
    restarts = len(jax.tree.leaves(jobs[0][2])[0])
    # On a CPU, each restart runs by itself on one core. XLA's batched products are slow there, and batched LAPACK calls
    # that run at the same time can deadlock its thread pool.
    on_cpu = devices[0].platform == "cpu"
    width = 1 if on_cpu else math.ceil(restarts / len(devices))

    # A piece is a job with `width` of its restarts, and a wave has one piece for each device. A short piece or wave is
    # padded with copies of its last member. Jobs with the same static arguments and shapes share one compiled program.
    groups: dict[Any, list[tuple[int, Any, Any]]] = {}
    for index, (static, shared, lanes) in enumerate(jobs):
        shared, lanes = cast((shared, lanes), dtype)
        group = groups.setdefault(
            (static, jax.tree.structure((shared, lanes)), *(leaf.shape for leaf in jax.tree.leaves((shared, lanes)))),
            [],
        )
        for start in range(0, restarts, width):
            chosen = np.minimum(np.arange(start, start + width), restarts - 1)
            group.append((index, shared, take(lanes, chosen)))

    def launch(compiled: Any, wave: list[tuple[int, Any, Any]]) -> Any:
        # These settings hold only for the thread that enters them.
        with enable_x64(dtype == np.float64), jax.default_matmul_precision("highest"):
            return _launch(compiled, wave + wave[-1:] * (len(devices) - len(wave)), devices)

    debugging = any(jax.config.values[f"jax_{name}"] for name in ("disable_jit", "debug_nans", "debug_infs"))
    threaded = on_cpu and len(devices) == 1 and not debugging  # JAX's contexts do not reach other threads.
    found: list[list[Any]] = [[] for _ in jobs]
    for (static, *_), pieces in groups.items():
        waves = [pieces[start : start + len(devices)] for start in range(0, len(pieces), len(devices))]
        compiled = program(kernel, static, devices, quick_compile, stored)
        outcomes = in_threads(functools.partial(launch, compiled), waves, threaded)
        for wave, results in zip(waves, outcomes, strict=True):
            for slot, (index, _, _) in enumerate(wave):
                found[index].append(take(results, slice(slot * width, (slot + 1) * width)))
    return [jax.tree.map(lambda *parts: np.concatenate(parts)[:restarts], *pieces) for pieces in found]


def cast(tree: Any, dtype: Any, xp: Any = np) -> Any:
    """Convert every leaf to an array of the module `xp`, and the floating-point leaves to `dtype`."""

    def one(leaf: Any) -> Any:
        leaf = leaf if hasattr(leaf, "dtype") else np.asarray(leaf)
        return xp.asarray(leaf, dtype if leaf.dtype.kind == "f" else None)

    return jax.tree.map(one, tree)


def cast_like(tree: Any, template: Any) -> Any:
    """Convert every leaf to a JAX array with the dtype of the template's leaf, as the carry of a traced loop needs."""
    return jax.tree.map(lambda leaf, old: jax.numpy.asarray(leaf, old.dtype), tree, template)


def stack(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def take(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _launch(compiled: Any, wave: list[tuple[int, Any, Any]], devices: tuple[Any, ...]) -> Any:
    _, shared, lanes = zip(*wave, strict=True)
    if len(devices) == 1:
        return jax.device_get(compiled(shared[0], lanes[0]))
    sharding = NamedSharding(Mesh(np.array(devices), ("device",)), PartitionSpec("device"))
    stacked = (stack(shared), jax.tree.map(lambda *p: np.concatenate(p), *lanes))
    placed = jax.tree.map(lambda leaf: jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__), stacked)
    if jax.process_count() == 1:
        return jax.device_get(compiled(*placed))
    from jax.experimental import multihost_utils

    # The leaves are gathered one by one. Several gathers in one program can run in a different order on each host,
    # and then deadlock.
    return jax.tree.map(lambda leaf: multihost_utils.process_allgather(leaf, tiled=True), compiled(*placed))
