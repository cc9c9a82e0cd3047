"""Spreading independent work over every local device and CPU core.

A compiled program releases Python's lock, so a thread per core or accelerator is enough, and no
flag has to be set before JAX starts.
"""

import collections
import contextlib
import math
import os
import queue
import threading
from collections.abc import Callable, Generator, Iterable, Sized
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import jax

from follijax.errors import InputError
from follijax.runtime.cores import cores

Item = TypeVar("Item")
Result = TypeVar("Result")
_thread = threading.local()


def chosen_devices() -> list[jax.Device]:
    """Return all of the default platform's devices, or the one device that the user chose."""
    chosen = jax.config.values["jax_default_device"]
    return jax.local_devices(backend=chosen) if isinstance(chosen, str | None) else [chosen]


def current_device() -> jax.Device:
    return chosen_devices()[0]


def workers() -> list[jax.Device]:
    """Return the device of each worker."""
    devices = chosen_devices()
    if devices[0].platform != "cpu":
        # One of the two prepares its next call, or handles its results, while the other's runs.
        return 2 * devices
    count = max(cores(), len(devices))
    return [devices[index % len(devices)] for index in range(count)]


def in_parallel(
    function: Callable[[Item], Result], items: Iterable[Item]
) -> Generator[Result, None, None]:
    """`map`, in order, with only a few items under way at a time.

    Within a worker it is plain `map`. So it is for a single item, which can then spread its own
    work.
    """
    if getattr(_thread, "is_worker", False) or (isinstance(items, Sized) and len(items) == 1):
        yield from map(function, items)
        return
    idle: queue.SimpleQueue[jax.Device] = queue.SimpleQueue()
    for device in workers():
        idle.put(device)

    def work(item: Item) -> Result:
        _thread.is_worker = True
        device = idle.get()
        try:
            # Naming the device that is the default anyway would count as another setting, and
            # compile again.
            with (
                jax.default_device(device)
                if device != current_device()
                else contextlib.nullcontext()
            ):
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
    """Refuse work that needs more numbers than the machine, or its accelerator, can hold."""
    have = (current_device().memory_stats() or {}).get("bytes_limit", math.inf)
    if hasattr(os, "sysconf"):
        have = min(have, os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    if 8 * numbers > have:
        raise InputError(
            f"This needs {8e-9 * numbers:,.0f} GB of memory, and there are {have / 1e9:.0f}. "
            f"{advice}"
        )
