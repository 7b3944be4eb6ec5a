"""Keeping other projects' packages quiet, and to one thread."""

import contextlib
import functools
import importlib
import threading
import warnings
from collections.abc import Iterator
from typing import Any


def quiet_import(name: str) -> Any:
    """Import a package that warns, on import, about matters that do not concern our users."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return importlib.import_module(name)


class _BlasLimit:
    """It belongs to the process, so the first thread in sets it and the last out lifts it."""

    def __init__(self) -> None:
        import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)
        from threadpoolctl import ThreadpoolController

        self.pools, self.lock, self.users = ThreadpoolController(), threading.Lock(), 0
        self.limit: Any = None


_blas_limit = functools.cache(_BlasLimit)


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """On our small matrices more threads gain nothing, and on busy cores they cost much."""
    shared = _blas_limit()
    with shared.lock:
        if not shared.users:
            shared.limit = shared.pools.limit(limits=1)
        shared.users += 1
    try:
        yield
    finally:
        with shared.lock:
            shared.users -= 1
            if not shared.users:
                shared.limit.restore_original_limits()
