"""Importing what a command needs last while it waits for the compiler.

XLA releases Python's lock for the seconds that it compiles, and Matplotlib and SciPy's statistics
each take about half a second to import.
"""

import contextlib
import importlib
import threading
from collections.abc import Iterator

_wanted: list[str] = []


def import_while_compiling(module: str) -> None:
    """Have a module imported during the next compilation, if there is one."""
    _wanted.append(module)


@contextlib.contextmanager
def early_imports() -> Iterator[None]:
    """Import the wanted modules beside this block. It ends only when they are whole."""
    modules = _wanted.copy()
    _wanted.clear()
    thread = threading.Thread(target=_import_all, args=(modules,))
    thread.start()
    try:
        yield
    finally:
        thread.join()


def _import_all(modules: list[str]) -> None:
    for module in modules:
        with contextlib.suppress(Exception):  # It fails again, and is reported, where it is needed.
            importlib.import_module(module)
