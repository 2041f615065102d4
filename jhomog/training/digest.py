"""A digest of values and code, by which a checkpoint knows the run that it belongs to."""

import contextlib
import dataclasses
import functools
import hashlib
import inspect
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np


def digest(value: Any) -> str:
    total = hashlib.sha256()
    for part in _described(value, {}):
        total.update(part)
    return total.hexdigest()[:16]


def _described(value: Any, seen: dict[int, Any]) -> Iterator[bytes]:
    """Bytes that are the same in every process, and that change with the value's numbers, its code and its closures.

    An optax optimizer keeps its settings in closures, so its name alone would not tell two learning rates apart.
    """
    yield type(value).__qualname__.encode()
    if isinstance(value, str | bytes | int | float | np.generic | np.dtype | None):
        yield repr(value).encode()
    elif isinstance(value, np.ndarray | jax.Array):
        is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(value) if is_key else value)
        yield f"{array.shape}{array.dtype}".encode() + array.tobytes()
    elif id(value) not in seen:
        seen[id(value)] = value  # Only its ancestors are kept, so that it does not matter which parts are shared.
        for part in _parts(value):
            yield from _described(part, seen)
        del seen[id(value)]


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
    if isinstance(value, types.FunctionType):
        cells = []
        for cell in value.__closure__ or ():
            with contextlib.suppress(ValueError):  # A variable that is not set yet.
                cells.append(cell.cell_contents)
        cells = [each for each in cells if not isinstance(each, list)]  # A list is most often a log that grows.
        used = [value.__globals__.get(name) for name in value.__code__.co_names]
        numbers = [each for each in used if isinstance(each, int | float | np.ndarray | jax.Array)]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, cells, numbers]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = [getattr(value, field.name, None) for field in dataclasses.fields(value) if field.repr]
        return [*fields, inspect.unwrap(type(value).__call__) if callable(value) else None]
    return [getattr(value, "__name__", None), getattr(value, "__wrapped__", None)]
