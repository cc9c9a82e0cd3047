"""Drawing pictures beside other work. Matplotlib holds Python's lock, so that takes processes."""

import atexit
import collections
import contextlib
import functools
import gc
import importlib
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor

from follijax.runtime.cores import cores

_WORTH_A_PROCESS = 6  # reports
_MOST_PROCESSES = 8
_WAITING_FOR_EACH = 16  # More pictures than this would only fill the memory.
_OBJECTS_BETWEEN_COLLECTIONS = 100_000
_NICENESS = 10  # Fits go first. The painters catch up while the study's tables are being made.


class _Painting:
    """Some work that a painter may take up."""

    def __init__(self, work: Callable[[], None], pool: ProcessPoolExecutor | None) -> None:
        self._work = work
        self._future: Future[None] | None = pool.submit(work) if pool else None

    @property
    def is_done(self) -> bool:
        return self._future is not None and self._future.done()

    def finish(self) -> None:
        """Wait for the painter. If none has begun, the work is done here."""
        if self._future is None or self._future.cancel():
            self._work()
        else:
            self._future.result()


class Painters:
    """So many processes that draw. With none, all is drawn in this one."""

    def __init__(self, processes: int = 0) -> None:
        self._most_waiting = _WAITING_FOR_EACH * processes
        self._waiting = collections.deque[_Painting]()
        self._pool = None
        if processes:
            context = multiprocessing.get_context("spawn")  # A fork of JAX's threads could hang.
            self._pool = ProcessPoolExecutor(processes, context, _prepare_painter)
            self._pool.submit(int)  # This starts one now, so that it is ready for the first fit.

    def queue(self, work: Callable[..., None], *arguments: object) -> None:
        """Have some work done by the time that `finish` returns."""
        waiting = self._waiting
        waiting.append(_Painting(functools.partial(work, *arguments), self._pool))
        while waiting and (len(waiting) > self._most_waiting or waiting[0].is_done):
            waiting.popleft().finish()

    def finish(self) -> None:
        # The painters work from the front, so this process helps from the back.
        while self._waiting:
            self._waiting.pop().finish()

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown(cancel_futures=True)


@contextlib.contextmanager
def painters_for(reports: int) -> Iterator[Painters]:
    """Yield painters for so many animals' reports. All their work is done when the block ends."""
    # Even for one report, a process can spare this one the wait for Matplotlib's import.
    spares_an_import = reports > 0 and "matplotlib.figure" not in sys.modules
    is_worthwhile = reports >= _WORTH_A_PROCESS or spares_an_import
    processes = min(cores() // 2, reports, _MOST_PROCESSES) if is_worthwhile else 0
    with contextlib.closing(Painters(processes)) as painters:
        yield painters
        painters.finish()


def _prepare_painter() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent decides what an interruption means.
    threading.Thread(target=_end_with_parent, daemon=True).start()
    if hasattr(os, "nice"):
        os.nice(_NICENESS)
    # Figures are many small objects. Searching them for garbage, and unwinding them, takes time.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(os._exit, 0)
    importlib.import_module("follijax.report.fit_figure")


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)
