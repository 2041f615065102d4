"""The host's threads."""

from contextlib import AbstractContextManager
from typing import Any

from threadpoolctl import threadpool_limits


def single_blas_thread() -> AbstractContextManager[Any]:
    """The host's matrices are small, and BLAS threads that spin between them take the cores from XLA."""
    return threadpool_limits(1, user_api="blas")
