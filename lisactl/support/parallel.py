"""Parallel work on this machine. All of it goes through `parallel_map`, which uses joblib.

Campaigns use Dask instead, since they also run on clusters.
"""

import atexit
import contextlib
import gc
import multiprocessing
import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from lisactl.errors import LisactlError, LisactlWarning
from lisactl.support.libraries import one_blas_thread
from lisactl.support.progress import Advance

Item = TypeVar("Item")
Result = TypeVar("Result")

_MAX_PROCESSES = 16  # more would take longer to start than our longest jobs then last
_BREAK_EVEN_SECONDS = 3.0  # less work does not repay the imports that each new process must do
_IDLE_SECONDS = 10  # a worker process waits this long for the next call, and then exits
_ITEMS_PER_THREAD = 2  # computed ahead of the consumer, which bounds the memory
_workers_alive = {"until": 0.0}  # the time up to which the last call's processes can be used again


def requested_cores() -> int | None:
    """The number that the environment variable LISACTL_CORES gives, if it is set."""
    text = os.environ.get("LISACTL_CORES", "").strip()
    if text and (not text.isdecimal() or int(text) < 1):
        raise LisactlError(f"LISACTL_CORES must be a whole number from 1, not {text!r}.")
    return int(text) if text else None


def usable_cores() -> int:
    """LISACTL_CORES, or else the cores that the CPU affinity and a container's quota allow."""
    import joblib

    return requested_cores() or joblib.cpu_count()


def parallel_map(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    *,
    threads: bool = False,
    only_if_slow: bool = False,
    advance: Advance = lambda done: None,
) -> Iterator[Result]:
    """Apply a function to each item, on all usable cores.

    The results come in the order of the items, and do not depend on the number of cores. The
    function's warnings and errors reach the caller. Worker processes are started afresh, never
    forked, so they share no lock and no display connection with the caller, and they do not run the
    user's script again.

    Args:
        function: unless `threads` is set, it, the items and the results are pickled.
        items: the arguments, one for each call.
        threads: use threads, for a function that releases the GIL. The results are then computed
            only a little ahead of their use, so memory does not grow with their number.
        only_if_slow: for items that all take about as long. Time the first one here, and start
            processes only if the rest are worth that.
        advance: is told how many items are done.
    """
    if len(items) < 2:
        workers, only_if_slow = 1, False
    else:
        workers = usable_cores() if threads else _process_count()
    done = 0
    if only_if_slow:
        start = time.perf_counter()
        first = function(items[0])
        are_running = time.monotonic() < _workers_alive["until"]
        break_even = _BREAK_EVEN_SECONDS / (10 if are_running else 1)
        if (time.perf_counter() - start) * (len(items) - 1) < break_even:
            workers = 1
        yield first
        done, items = 1, items[1:]
    workers = min(workers, len(items))
    if workers < 2:
        results: Iterator[Result] = map(function, items)
    else:
        results = (_in_threads if threads else _in_processes)(function, items, workers)
    for count, result in enumerate(results, done + 1):
        advance(count)
        yield result


@contextlib.contextmanager
def starting_workers(prepare: Callable[[int], None]) -> Iterator[None]:
    """Start the processes of a coming `parallel_map`, while the caller does other work.

    Each is given its number for `prepare`, which may import what the work will need.
    """
    workers = _process_count()
    with ThreadPoolExecutor(1) as background:
        if workers > 1:  # an error here is left for the work itself to meet
            background.submit(list, _in_processes(prepare, range(workers), workers))
        yield


def _process_count() -> int:
    """The number of processes to start. It is one where others already fill the cores."""
    cores = usable_cores()
    in_thread = threading.current_thread() is not threading.main_thread()
    in_worker = multiprocessing.parent_process() is not None
    if in_thread or multiprocessing.current_process().daemon or (in_worker and cores < 4):
        return 1
    return min(cores, _MAX_PROCESSES)


def _in_threads(
    function: Callable[[Item], Result], items: Sequence[Item], workers: int
) -> Iterator[Result]:
    """Work in rounds. An error is raised in its turn, once its round's threads are idle."""
    from joblib import Parallel, delayed

    def attempt(item: Item) -> Result | Exception:
        try:
            return function(item)
        except Exception as error:
            return error

    _keep_freed_memory()
    round_size = _ITEMS_PER_THREAD * workers
    with Parallel(workers, backend="threading") as pool:
        for first in range(0, len(items), round_size):
            for outcome in pool(map(delayed(attempt), items[first : first + round_size])):
                if isinstance(outcome, Exception):
                    raise outcome
                yield outcome


def _in_processes(
    function: Callable[[Item], Result], items: Sequence[Item], workers: int
) -> Iterator[Result]:
    from joblib import Parallel, delayed

    # Loky replaces a worker that has grown by 300 MB, as one does that compiles the simulation. No
    # work is lost. It warns from a thread of its own, which only a lasting filter can reach.
    warnings.filterwarnings("ignore", "A worker stopped while some jobs", module=r".*\bloky\b")
    pool = Parallel(
        workers,
        backend="loky",
        return_as="generator",
        max_nbytes=None,  # pickle every array, and write none to disk
        initializer=_start_worker,
        idle_worker_timeout=_IDLE_SECONDS,
    )
    raised: list[Warning] = []
    try:
        for result, caught in pool(delayed(_with_warnings)(function, item) for item in items):
            raised += caught
            _workers_alive["until"] = time.monotonic() + _IDLE_SECONDS / 2
            yield result
    except BrokenExecutor:
        raise LisactlError(
            "A worker process ended early, perhaps for lack of memory. With LISACTL_CORES=1 in "
            "the environment, all work is done in one process."
        ) from None
    for warning in raised:
        warnings.warn(warning, stacklevel=2)


def _with_warnings(function: Callable[[Item], Result], item: Item) -> tuple[Result, list[Warning]]:
    with one_blas_thread(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", LisactlWarning)  # the caller's filters decide
        result = function(item)
    return result, [warning.category(str(warning.message)) for warning in caught]


def _start_worker() -> None:
    _keep_freed_memory()
    # Importing and plotting make many objects and little garbage, and none matters at the exit.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # on Ctrl-C the parent stops its workers
    threading.Thread(target=_exit_with_parent, args=[os.getppid()], daemon=True).start()


def _exit_with_parent(parent: int) -> None:
    """End this worker if its parent is killed. Under joblib alone it would finish its task."""
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(1)


def _keep_freed_memory() -> None:
    """Raise glibc's dynamic mmap threshold, by allocating and freeing one large block.

    Below the threshold, freed memory is reused. Above it, each array goes back to the system, and
    every page of the next array faults.
    """
    np.empty(30_000_000, np.uint8)
