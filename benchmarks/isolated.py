"""Time one call, and take its peak memory, in a process of its own."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

from benchmarks.workspace import Row


def peak_bytes(usage: resource.struct_rusage) -> int:
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def _measured(prepare: Callable[..., Callable[[], Any]], arguments: tuple[Any, ...], repeats: int) -> Row:
    call, times = prepare(*arguments), []
    for _ in range(repeats):
        started = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - started)
    peak = peak_bytes(resource.getrusage(resource.RUSAGE_SELF))
    return {"seconds": min(times), "peak GB": peak / 1e9} | (result if isinstance(result, dict) else {})


def measure(prepare: Callable[..., Callable[[], Any]], *arguments: Any, repeats: int = 1) -> Row:
    """Return the shortest time and the peak memory of the function that `prepare(*arguments)` returns.

    With more than one repeat, the shortest time leaves out compilation. If the function returns a dictionary, its
    entries are added to the result.
    """
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, prepare, arguments, repeats).result()
