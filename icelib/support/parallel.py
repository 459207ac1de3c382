"""What the machine allows: its memory, and independent tasks on threads or a dask cluster, with the same results."""

import ctypes
import os
import platform
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import psutil
from threadpoolctl import threadpool_limits
from tqdm import tqdm

USABLE_MEMORY = 0.75  # share of the machine's; the rest is for the system, the libraries and temporary arrays
CONTAINER_LIMITS = (Path("/sys/fs/cgroup/memory.max"), Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"))  # v2, v1

Item = TypeVar("Item")
Result = TypeVar("Result")

_task = threading.local()


def memory_limit() -> int:
    """The most bytes that this process may hold: the machine's memory, or a container's or `ulimit`'s share of it."""
    limits = [psutil.virtual_memory().total]
    if psutil.LINUX:
        limits += [psutil.Process().rlimit(kind)[0] for kind in (psutil.RLIMIT_AS, psutil.RLIMIT_DATA)]
        texts = [path.read_text().strip() for path in CONTAINER_LIMITS if path.is_file()]
        limits += [int(text) for text in texts if text.isdigit()]
    return min(limit for limit in limits if limit > 0)  # no limit is written as -1, or as "max"


def refuse_too_large(size: float, what: str, advice: str) -> None:
    """Given the bytes that some work would hold at once."""
    usable = USABLE_MEMORY * memory_limit()
    if size > usable:
        raise ValueError(
            f"{what} would take {size / 1e9:,.0f} GB of memory, where {usable / 1e9:.0f} can be spared; {advice}."
        )


def thread_count() -> int:
    """Threads to use here: ICELIB_THREADS or the available cores, but one inside a task."""
    if getattr(_task, "running", False):
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    setting = os.environ.get("ICELIB_THREADS") or str(cores)
    if not setting.isdigit() or int(setting) < 1:
        raise ValueError(f"ICELIB_THREADS must be a positive whole number; found {setting!r}.")
    return int(setting)


def keep_freed_memory() -> None:
    """Have the C library reuse large freed blocks, where it would hand them back and fault them in again.

    It saves up to a tenth of the time of banks and filters. It affects the whole process, so only the command
    line calls it.
    """
    if platform.libc_ver()[0] == "glibc":
        library = ctypes.CDLL(None)
        trim_threshold, mapping_threshold, arenas = -1, -3, -8  # mallopt's names for its settings
        # Before 2.35 it refuses over 32 MiB. A trim threshold alone would then have it map every large array afresh.
        if library.mallopt(mapping_threshold, 1 << 28) or library.mallopt(mapping_threshold, 1 << 25):
            library.mallopt(trim_threshold, 1 << 29)
            library.mallopt(arenas, 1)


def progress(total: float, label: str | None, delay: float = 0.0, unit: str = "it") -> tqdm:
    """A progress bar that appears after `delay` seconds. It is silent without a label or when ICELIB_QUIET is set."""
    silent = not (label and total) or bool(os.environ.get("ICELIB_QUIET"))
    # As plain text, which needs no widgets. A notebook would paint the error stream red.
    stream = sys.stdout if "ipykernel" in sys.modules else sys.stderr
    layout = {"ncols": 90, "position": 0}  # a notebook cannot move up a line, so a bar within another takes its place
    return tqdm(total=total, desc=label, unit=unit, disable=silent, delay=delay, file=stream, mininterval=0.5, **layout)


def _as_task(function: Callable[[Item], Result], item: Item) -> Result:
    outer = getattr(_task, "running", False)
    _task.running = True
    try:
        return function(item)
    finally:
        _task.running = outer


def _on_worker(function: Callable[[Item], Result], item: Item) -> Result:
    # Not restored afterwards: that would race with the worker's other threads.
    threadpool_limits(1, user_api="blas")
    return _as_task(function, item)


def on_threads(function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[tuple[Item, Result]]:
    """Yield (item, result) as each finishes."""
    threads = min(thread_count(), len(items))
    if threads <= 1:
        yield from ((item, function(item)) for item in items)
        return
    pool = ThreadPoolExecutor(threads)
    try:
        pending = {pool.submit(_as_task, function, item): item for item in items}
        for future in as_completed(pending):
            yield pending.pop(future), future.result()
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def meanwhile(function: Callable[[Item], None], items: Sequence[Item]) -> Iterator[None]:
    """Work through items on the threads that a body of one thread leaves idle.

    Items not begun when the body ends are dropped, so the caller must see to whatever is left.
    """
    spare = thread_count() - 1
    # Held throughout: the limit belongs to the process, and the body's own tasks would otherwise lift it.
    with threadpool_limits(1, user_api="blas"):
        pool = ThreadPoolExecutor(max(spare, 1))
        try:
            futures = [pool.submit(_as_task, function, item) for item in items if spare]
            yield
        finally:
            pool.shutdown(cancel_futures=True)
    for future in futures:
        if not future.cancelled():
            future.result()  # raises what the task raised


def _on_cluster(
    function: Callable[[Item], Result], items: Sequence[Item], client: Any
) -> Iterator[tuple[Item, Result]]:
    from distributed import as_completed as finished

    task = partial(_on_worker, function)
    waiting = list(reversed(items))
    pending: dict[Any, Item] = {}
    queue = finished(loop=client.loop)
    while waiting or pending:
        # A short queue keeps finished results from filling the workers' memory.
        while waiting and len(pending) < 2 * max(1, sum(client.nthreads().values())):
            item = waiting.pop()
            future = client.submit(task, item, pure=False)
            pending[future] = item
            queue.add(future)
        future = next(queue)
        yield pending.pop(future), future.result()


def run_tasks(
    function: Callable[[Item], Result], items: Sequence[Item], *, client: Any = None, label: str | None = None
) -> Iterator[tuple[Item, Result]]:
    """Yield (item, result) as each finishes, on threads or on a `dask.distributed` client.

    Linear algebra runs on one thread per task, because its rounding depends on the thread count.
    """
    results = on_threads(function, items) if client is None else _on_cluster(function, items, client)
    with threadpool_limits(1, user_api="blas"), progress(len(items), label) as bar:
        for pair in results:
            yield pair
            bar.update()
