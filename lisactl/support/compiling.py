"""How lisactl uses Numba: one set of options, and a disk cache that cannot go stale."""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

# Fused multiply-add is the only liberty taken with floating point. Compiled code allocates
# nothing, so it can do without reference counting, which would cost more than a step's arithmetic.
OPTIONS = {"fastmath": {"contract"}, "error_model": "numpy", "_nrt": False}


def inlined(function: Function) -> Function:
    """A helper that is inlined into compiled code, and stays plain Python everywhere else."""
    return cast(Function, register_jitable(forceinline=True, **OPTIONS)(function))


def compiled(function: Function) -> Function:
    """An entry point into compiled code. It releases the GIL and is cached on disk."""
    # Numba checks a cached function against its own file only, and would miss an edit to a
    # helper in another. It names the cache after the function, so the digest goes in the name.
    function.__qualname__ += f"_{_source_digest()}"
    try:
        return cast(Function, numba.njit(cache=True, nogil=True, **OPTIONS)(function))
    except RuntimeError:  # no writable folder for the cache: compile in each process
        return cast(Function, numba.njit(nogil=True, **OPTIONS)(function))


@functools.cache
def _source_digest() -> str:
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source = path.read_bytes()
        if b"support.compiling" in source:
            digest.update(source)
    return digest.hexdigest()[:10]
