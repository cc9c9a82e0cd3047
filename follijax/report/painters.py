"""Drawing the pictures of many reports on all cores. Matplotlib holds Python's lock, so that takes processes."""

import collections
import contextlib
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

from follijax.files import write_bytes, write_text
from follijax.report.fit_drawing import FitDrawing, draw_fit
from follijax.report.style import embedded, rendered

PICTURE = "the-picture"
"""Stands for the picture's source in a page. A user's text cannot imitate the attribute, since quotes are escaped."""
_WORTH_PROCESSES = 6  # reports
_MOST_PROCESSES = 8


class Unpainted(NamedTuple):
    folder: Path
    page: str
    drawing: FitDrawing


def paint(report: Unpainted) -> None:
    """The page comes last, so that a report which has one is whole."""
    figure = draw_fit(report.drawing)
    write_bytes(report.folder / "fit.png", png := rendered(figure, "png"))
    write_bytes(report.folder / "fit.svg", rendered(figure, "svg"))
    source = f'src="{embedded(png)}"'
    write_text(report.folder / "report.html", report.page.replace(f'src="{PICTURE}"', source))


@contextlib.contextmanager
def painters(reports: int, cores: int) -> Iterator[Callable[[Unpainted], None]]:
    """Yields `paint`, or one that returns at once. All are finished when the block ends."""
    if reports < _WORTH_PROCESSES or cores < 2:
        yield paint
        return
    count = min(cores, _MOST_PROCESSES)
    pending = collections.deque[Future[None]]()
    pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _end_with_parent)

    def submit(report: Unpainted) -> None:
        pending.append(pool.submit(paint, report))
        while len(pending) > 16 * count or (pending and pending[0].done()):
            pending.popleft().result()

    try:
        yield submit
        for painted in pending:
            painted.result()
    finally:
        pool.shutdown(cancel_futures=True)


def _end_with_parent() -> None:
    def wait() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what an interruption means
    threading.Thread(target=wait, daemon=True).start()
