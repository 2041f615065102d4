"""A digest of values and code, by which a checkpoint knows the run that it belongs to."""

import contextlib
import functools
import hashlib
import inspect
import types
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

_LIBRARIES = ("abc", "builtins", "flax", "jax", "jaxlib", "jhomog", "numpy", "typing")
"""The packages whose code is left out of a digest, because it does not change between two runs."""
_DEEPEST = 60


def digest(value: Any) -> str:
    """Return a hash that is the same in every process, and changes with the value's numbers, code and closures.

    An optax optimizer keeps its settings in closures, so its name alone would not tell two learning rates apart.
    """
    seen: dict[int, tuple[Any, bytes]] = {}

    def of(value: Any, depth: int) -> bytes:
        total = hashlib.sha256(type(value).__qualname__.encode())
        if isinstance(value, str | bytes | int | float | np.generic | np.dtype | None):
            total.update(repr(value).encode())
        elif isinstance(value, np.ndarray | jax.Array):
            is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
            array = np.asarray(jax.random.key_data(value) if is_key else value)
            total.update(f"{array.shape}{array.dtype}".encode() + array.tobytes())
        elif id(value) in seen:
            return seen[id(value)][1]
        elif depth < _DEEPEST:
            seen[id(value)] = value, b"a circle"
            with contextlib.suppress(Exception):  # If its parts cannot be read, only its type is hashed.
                for part in _parts(value):
                    total.update(of(part, depth + 1))
            seen[id(value)] = value, total.digest()
        return total.digest()

    return of(value, 0).hex()[:16]


def _parts(value: Any) -> list[Any]:
    if isinstance(value, Mapping):
        return sorted(value.items(), key=lambda item: str(item[0]))
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, type | types.ModuleType):
        return [value.__name__]
    if isinstance(value, types.FunctionType) or hasattr(value, "__wrapped__"):
        return _function_parts(inspect.unwrap(value))
    classes = [cls for cls in type(value).__mro__ if not _in_library(cls)]
    methods = [each for cls in classes for name, each in vars(cls).items() if inspect.isfunction(each)]
    cached = {
        name for name in dir(type(value)) if isinstance(getattr(type(value), name, None), functools.cached_property)
    }
    own = {name: each for name, each in getattr(value, "__dict__", {}).items() if name[0] != "_" and name not in cached}
    leaves = [leaf for leaf in jax.tree.leaves(value) if leaf is not value]
    return [getattr(value, "__name__", None), own, leaves, methods]


def _function_parts(function: Any) -> list[Any]:
    if not isinstance(function, types.FunctionType) or _in_library(function):
        return [getattr(function, "__name__", None)]
    cells = []
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # The closure's variable may not be set yet.
            cells.append(cell.cell_contents)
    used = [function.__globals__.get(name) for name in _names(function.__code__)]
    values = [
        each for each in used if isinstance(each, int | float | str | tuple | list | dict | np.ndarray | jax.Array)
    ]
    helpers = [each for each in used if inspect.isfunction(each) and each.__module__ == function.__module__]
    return [function.__code__, function.__defaults__, function.__kwdefaults__, cells, values, helpers]


def _names(code: types.CodeType) -> list[str]:
    inner = (each for each in code.co_consts if isinstance(each, types.CodeType))
    return [*code.co_names, *(name for each in inner for name in _names(each))]


def _in_library(value: Any) -> bool:
    return str(value.__module__).partition(".")[0] in _LIBRARIES
