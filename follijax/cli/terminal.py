"""Results on standard output; messages and progress on standard error.

Text is printed as it is, never as markup.
"""

import contextlib
import shutil
import sys
import textwrap
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, cast

from follijax.display import TERMINAL_WIDTH, printable
from follijax.errors import ModelWarning

_SECONDS_BETWEEN_LINES = 10


def show(*lines: str) -> None:
    print(printable("\n".join(map(_harmless, lines))))


def tell(text: str) -> None:
    text = printable(_harmless(text), sys.stderr)
    if sys.stderr.isatty() and "\n" not in text:  # A terminal would break it within a word.
        width = shutil.get_terminal_size().columns - 1
        text = textwrap.fill(
            text, width, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
        )
    print(text, file=sys.stderr)


def where_results_are(opening: str, folder: Path, page: Path | None) -> str:
    whole = f"{opening}Results are in {folder}{f'; open {page}' if page else ''}."
    return whole if len(whole) <= TERMINAL_WIDTH else whole.replace("; open ", ";\n  open ")


def _harmless(text: str) -> str:
    return "".join(c if c.isprintable() or c == "\n" else " " for c in text)


@contextlib.contextmanager
def warnings_as_lines() -> Iterator[None]:
    """Print each of a model's warnings once, without the line of code that raised it."""
    told: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in told:
            told.add(str(message))
            tell(f"Warning: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", ModelWarning)
        warnings.showwarning = cast(Any, show)
        yield


@contextlib.contextmanager
def progress(activity: str) -> Iterator[Callable[[int, int], None]]:
    """Yields `update(done, total)`. A terminal gets a bar, and a log a line now and then."""
    if sys.stderr.isatty():
        # Rich is slow to import, and a log does not need it.
        from rich.console import Console
        from rich.progress import (
            BarColumn,
            MofNCompleteColumn,
            Progress,
            SpinnerColumn,
            TimeElapsedColumn,
        )

        has_braille = sys.stderr.encoding.lower().startswith("utf")
        spinner = SpinnerColumn("dots" if has_braille else "line")
        columns = spinner, activity, BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
        with Progress(
            *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
        ) as bar:
            task = bar.add_task(activity, total=None)
            yield lambda done, total: bar.update(task, completed=done, total=total)
        return
    last = time.monotonic()

    def update(done: int, total: int) -> None:
        nonlocal last
        if time.monotonic() - last > _SECONDS_BETWEEN_LINES or done == total > 1:
            tell(f"{activity}: {done:,} of {total:,}")
            last = time.monotonic()

    yield update
