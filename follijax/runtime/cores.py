"""How many CPU cores this process can keep busy."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path


def cores(root: Path = Path("/")) -> int:
    """A container often sees all of its host's cores, but is allowed the time of only a few."""
    has_affinity = hasattr(os, "sched_getaffinity")
    visible = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    limits = [math.ceil(limit) for limit in _cpu_limits(root)]
    return min([visible, *limits])


def _cpu_limits(root: Path) -> Iterator[float]:
    """Yield the limit, in cores, of each Linux control group above this process that has one."""
    mount = root / "sys/fs/cgroup"
    for group in _own_groups(root):
        for folder in (group, *group.parents):
            with contextlib.suppress(OSError, ValueError):  # In version 2, "max" means no limit.
                quota, period = (mount / folder / "cpu.max").read_text().split()
                yield int(quota) / int(period)
            with contextlib.suppress(OSError, ValueError):  # In version 1, -1 does.
                quota = (mount / "cpu" / folder / "cpu.cfs_quota_us").read_text()
                period = (mount / "cpu" / folder / "cpu.cfs_period_us").read_text()
                if int(quota) > 0:
                    yield int(quota) / int(period)


def _own_groups(root: Path) -> set[Path]:
    groups = {Path()}
    with contextlib.suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                groups.add(Path(path.lstrip("/")))
    return groups
