"""Ways to spend less time tracing and compiling. They apply to each `jit` by itself, so no global setting changes."""

import contextlib
import functools
import hashlib
import os
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.export

from jhomog.errors import InputError

_QUICK_TO_RUN = {
    # These fusions make the gradient of a small network several times slower.
    "xla_cpu_experimental_ynn_fusion_type": "",
}
_QUICK_TO_COMPILE = {**_QUICK_TO_RUN, "xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}


def host_device() -> Any:
    """This process's CPU, on which the prior and the bands are computed whichever device trains."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError as error:
        platforms = jax.config.values["jax_platforms"] or ""
        remedy = "Correct it, or unset it" if "cpu" in platforms else f"Set JAX_PLATFORMS={platforms},cpu, or unset it"
        raise InputError(
            f"JAX offers no CPU, which jhomog needs beside any accelerator ({error}). JAX_PLATFORMS is "
            f"{platforms!r}. {remedy}."
        ) from None


@functools.cache
def _known(name: str, value: Any) -> bool:
    """XLA's options come and go between releases, and it refuses those that it does not know."""
    try:
        with jax.default_device(host_device()):
            jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def cpu_options(quick_compile: bool) -> dict[str, Any]:
    """Return the compiler's options for one program, less any that the user has set in XLA_FLAGS.

    `quick_compile` suits a program that runs for less time than it takes to compile.
    """
    wanted, flags = _QUICK_TO_COMPILE if quick_compile else _QUICK_TO_RUN, os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in wanted.items() if f"--{name}=" not in flags and _known(name, value)}


def cpu_program(function: Callable[..., Any], name: str | None, quick_compile: bool) -> Callable[..., Any]:
    """`jax.jit` for the CPU. With JAX's persistent cache on, the trace is kept beside it, under `name`.

    That cache saves compiling but not tracing, which would be half of a repeated command. `name` must tell apart any
    two functions of this package that trace differently for the same arguments. It is None for a function that runs
    the user's code, whose trace is never kept.
    """
    options, programs, lock = cpu_options(quick_compile), {}, threading.Lock()
    if name is None:
        return jax.jit(function, compiler_options=options)

    def call(*arguments: Any) -> Any:
        leaves, tree = jax.tree.flatten(arguments)
        signature = tree, tuple(map(jax.typeof, leaves)), jax.config.values["jax_enable_x64"]
        with lock:
            if signature not in programs:
                traced = _traced(function, f"{name} {signature}", leaves, tree)
                programs[signature] = jax.jit(traced, compiler_options=options)
        return programs[signature](*leaves)

    return call


def _traced(function: Callable[..., Any], name: str, leaves: list[Any], tree: Any) -> Callable[..., Any]:
    def flat(*leaves: Any) -> Any:
        return function(*jax.tree.unflatten(tree, leaves))

    folder = jax.config.values["jax_compilation_cache_dir"]
    if not folder or not os.path.isdir(folder):
        return flat
    path = Path(folder, f"jhomog-{hashlib.sha256((_sources() + name).encode()).hexdigest()[:32]}-trace")
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if stored[:32] == hashlib.sha256(stored[32:]).digest():
            _set_up_lapack()
            return jax.export.deserialize(bytearray(stored[32:])).call
    exported = jax.export.export(jax.jit(flat), platforms=["cpu"])(*leaves)
    content = bytes(exported.serialize())
    with contextlib.suppress(OSError):  # A torn write fails the checksum, and is made again.
        path.write_bytes(hashlib.sha256(content).digest() + content)
    return exported.call


@functools.cache
def _set_up_lapack() -> None:
    """JAX before 0.10 does so only when it lowers a LAPACK call. A stored trace is lowered already, and would crash."""
    jax.jit(jax.lax.linalg.cholesky).trace(jax.ShapeDtypeStruct((1, 1), "float32")).lower(lowering_platforms=("cpu",))


@functools.cache
def _sources() -> str:
    """Changes whenever the package's code or JAX does."""
    files = sorted(Path(__file__).parent.parent.rglob("*.py"))
    return jax.__version__ + hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


def storable(cls: Any) -> Any:
    """Lets a stored trace return this NamedTuple."""
    return jax.export.register_namedtuple_serialization(cls, serialized_name=f"{cls.__module__}.{cls.__name__}")
