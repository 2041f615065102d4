"""Helpers that run work in several threads on the host, and that limit the threads of BLAS."""

import contextvars
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_MOST_THREADS = 4
"""The most threads that are used. More gain nothing, because the work between NumPy's calls holds Python's lock."""


def single_blas_thread() -> AbstractContextManager[Any]:
    """Return a context in which BLAS uses one thread.

    The host's matrices are small, and BLAS threads that spin while they wait for the next one take the cores from XLA.
    """
    return threadpool_limits(1, user_api="blas")


def thread_count() -> int:
    return min(_MOST_THREADS, len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1)


def in_threads(function: Callable[[Item], Outcome], items: Iterable[Item], worthwhile: bool = True) -> list[Outcome]:
    """Apply the function to each item, in several threads if that is `worthwhile`.

    Threads are worthwhile if each item spends milliseconds in compiled code.
    """
    items = list(items)
    if not worthwhile or (count := min(len(items), thread_count())) < 2:
        return list(map(function, items))
    context = contextvars.copy_context()  # It holds NumPy's `errstate`.
    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(lambda item: context.copy().run(function, item), items))
