"""Refusing work that would not fit in memory."""

import math
import os

from follijax.errors import InputError
from follijax.runtime.devices import current_device


def check_memory(numbers: float, advice: str) -> None:
    """Against the memory of the machine, or of its accelerator if that has less."""
    have = (current_device().memory_stats() or {}).get("bytes_limit", math.inf)
    if hasattr(os, "sysconf"):
        have = min(have, os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    if 8 * numbers > have:
        raise InputError(f"This needs {8e-9 * numbers:,.0f} GB of memory, and there are {have / 1e9:.0f}. {advice}")
