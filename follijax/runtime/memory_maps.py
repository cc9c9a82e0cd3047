"""Linux limits a process's memory maps, and XLA aborts when its programs have used them up.

A compiled program takes several hundred, and the usual limit is 65,530.
"""

from pathlib import Path

_IN_USE = Path("/proc/self/maps")
_LIMIT = Path("/proc/sys/vm/max_map_count")


def memory_maps_run_short() -> bool:
    """Return whether over half of the maps are in use. On other systems it is False."""
    try:
        in_use = _IN_USE.read_bytes().count(b"\n")
        limit = int(_LIMIT.read_text())
    except (OSError, ValueError):
        return False
    return in_use > limit / 2
