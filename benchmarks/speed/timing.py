"""Timing calls and whole processes."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

RELEASE = "2ecbb1f"
ROOT = Path(__file__).parents[2]


def seconds(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def race(*calls: Callable[[], Any], rounds: int = 5, warm_up: bool = True) -> list[float]:
    """Median seconds of each call.

    They take turns, so that a machine's changing load hits all alike.
    """
    for call in calls if warm_up else ():
        seconds(call)
    return [
        statistics.median(times)
        for times in zip(*([seconds(c) for c in calls] for _ in range(rounds)), strict=True)
    ]


def process(command: list[str], **environment: str) -> tuple[float, float]:
    """Seconds and peak memory in MB of a whole process.

    A small launcher starts it, since a child's peak would otherwise begin at the size of this
    process.
    """
    launcher = (
        "import resource, subprocess, sys, time; start = "
        "time.perf_counter();subprocess.run(sys.argv[1:], check=True, "
        "capture_output=True);print(time.perf_counter() - start, "
        "resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)"
    )
    output = subprocess.check_output(
        [sys.executable, "-c", launcher, *command], env=os.environ | environment
    )
    elapsed, peak = map(float, output.split())
    return elapsed, peak


def released_code(folder: Path) -> Path:
    """Unpack the last release's package, and return the path from which to import it."""
    code = folder / "release"
    code.mkdir()
    archive = subprocess.check_output(["git", "archive", RELEASE, "follijax"], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", os.fspath(code)], input=archive, check=True)
    return code
