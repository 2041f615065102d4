"""Options for XLA's CPU compiler. They go to each `jit` by itself, so no global setting changes."""

import functools
from typing import Any

import jax

_QUICK_TO_RUN = {
    # These fusions make the gradient of a small network several times slower.
    "xla_cpu_experimental_ynn_fusion_type": "",
}
_QUICK_TO_COMPILE = {**_QUICK_TO_RUN, "xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}


@functools.cache
def _known(name: str, value: Any) -> bool:
    """XLA's options come and go between releases, and it refuses those that it does not know."""
    try:
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def cpu_options(brief: bool) -> dict[str, Any]:
    """For a program that runs so `brief`ly that compiling it takes longer, or for one that runs long."""
    return {
        name: value for name, value in (_QUICK_TO_COMPILE if brief else _QUICK_TO_RUN).items() if _known(name, value)
    }


@functools.cache
def host_program(function: Any) -> Any:
    """`function` compiled for a few calls on the CPU. Its first argument is static."""
    return jax.jit(function, static_argnums=0, compiler_options=cpu_options(brief=True))
