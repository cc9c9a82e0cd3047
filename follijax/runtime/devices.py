"""Spreading independent work over every local device and CPU core.

A compiled program releases Python's lock, so a thread per core or accelerator is enough, and no flag
has to be set before JAX starts.
"""

import collections
import contextlib
import math
import os
import queue
import threading
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import jax

from follijax.errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")
_thread = threading.local()


def current_device() -> jax.Device:
    """JAX's default, which the user may have given as a device or as the name of a platform."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def workers() -> list[jax.Device]:
    """Return the device of each worker: all of the default platform's, or the one device that the user chose."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    devices = jax.local_devices(backend=chosen) if isinstance(chosen, str | None) else [chosen]
    if devices[0].platform != "cpu":
        return devices
    return [devices[k % len(devices)] for k in range(max(cores(), len(devices)))]


def in_parallel(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """`map`, in order, with only a few items under way at a time.

    Within a worker it is plain `map`. So it is for a single item, which can then spread its own work.
    """
    if getattr(_thread, "is_worker", False) or (isinstance(items, Sized) and len(items) == 1):
        yield from map(function, items)
        return
    idle: queue.SimpleQueue[jax.Device] = queue.SimpleQueue()
    for device in workers():
        idle.put(device)

    def work(item: Item) -> Result:
        _thread.is_worker, device = True, idle.get()
        try:
            # Naming the device that is the default anyway would count as another setting, and compile again.
            with jax.default_device(device) if device != current_device() else contextlib.nullcontext():
                return function(item)
        finally:
            idle.put(device)

    count = idle.qsize()
    pool = ThreadPoolExecutor(count)
    pending: collections.deque[Future[Result]] = collections.deque()
    try:
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > 2 * count:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def check_memory(numbers: float, advice: str) -> None:
    """Refuse work that needs more numbers than the machine can hold, or its accelerator if that has less."""
    have = (current_device().memory_stats() or {}).get("bytes_limit", math.inf)
    if hasattr(os, "sysconf"):
        have = min(have, os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    if 8 * numbers > have:
        raise InputError(f"This needs {8e-9 * numbers:,.0f} GB of memory, and there are {have / 1e9:.0f}. {advice}")
