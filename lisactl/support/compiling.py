"""How lisactl uses Numba: one set of options, and a disk cache that cannot go stale."""

import functools
import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

# Fused multiply-add is the only liberty taken with floating point. Compiled code allocates
# nothing, so it can do without reference counting, which would cost more than a step's arithmetic.
OPTIONS = {"fastmath": {"contract"}, "error_model": "numpy", "_nrt": False}


def inlined(function: Function) -> Function:
    """A helper that is inlined into compiled code, and stays plain Python everywhere else."""
    return cast(Function, register_jitable(forceinline=True, **OPTIONS)(function))


def compiled(what: str) -> Callable[[Function], Function]:
    """An entry point into compiled code. It releases the GIL and is cached on disk.

    `what` names it for the user who waits while it is first compiled.
    """

    def entry_point(function: Function) -> Function:
        # Numba checks a cached function against its own file only, and would miss an edit to a
        # helper in another. It names the cache after the function, so the digest goes in the name.
        function.__qualname__ += f"_{_source_digest()}"
        try:
            dispatcher = numba.njit(cache=True, nogil=True, **OPTIONS)(function)
            kept = "Later runs start at once."
        except RuntimeError:
            dispatcher = numba.njit(nogil=True, **OPTIONS)(function)
            kept = "To keep the result, set NUMBA_CACHE_DIR to a folder that can be written."
        _NOTICES.texts[function] = f"Compiling {what}, which takes some seconds. {kept}"
        return cast(Function, dispatcher)

    return entry_point


class _Notices(event.Listener):
    """Numba tells it of each function that it compiles, and of none that it finds in its cache."""

    def __init__(self) -> None:
        self.texts: dict[Callable[..., Any], str] = {}
        self._said: set[str] = set()

    def on_start(self, compiling: event.Event) -> None:
        text = self.texts.get(compiling.data["dispatcher"].py_func)
        if text and text not in self._said:
            self._said.add(text)
            print(text, file=sys.stderr, flush=True)

    def on_end(self, compiling: event.Event) -> None:
        pass


_NOTICES = _Notices()
event.register("numba:compile", _NOTICES)


@functools.cache
def _source_digest() -> str:
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source = path.read_bytes()
        if b"support.compiling" in source:
            digest.update(source)
    return digest.hexdigest()[:10]
