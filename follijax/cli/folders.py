"""Keeping a folder of results honest: an earlier run's files must not pass for this one's.

Tables and pictures are cheap, and are removed. Fits can take hours, and are moved aside. A file that
follijax did not write is never touched, and is recognised by its content.
"""

import re
import time
from collections.abc import Iterable
from pathlib import Path

from follijax.errors import require

EARLIER = "_earlier"  # No cow's folder begins with an underscore and has no digest.
_SIMULATED = rb"day,(?:x_1,|GnRH_Hyp,)|day,[^\n]*\n0\.0,"
_PAGE = rb"(?s).*\.box\.poor \{"
_TRIAL_NOTICE = b"These cows are simulated."
_SIGNATURES = {
    "measures.csv": rb"cow,group,wave,measure,observed,fitted,",
    "animals.csv": rb"cow,group,period,waves,ovulations,",
    "groups.csv": rb"scope,measure,source,group,",
    "comparisons.csv": rb"wave,measure,source,group,reference,",
    "effects.csv": rb"scope,measure,source,effect,",
    "by-day.csv": rb"series,group,day,n,mean,sem",
    "by-day-tests.csv": rb"series,effect,p",
    "index.html": _PAGE,
    **dict.fromkeys(("by-day.svg", "means-emergence.svg", "means-deviation.svg"), rb"(?s).*Mean \xc2\xb1 SEM"),
    "summary.csv": rb"cow,wave,status,",
    "population.json": rb'\{\s*"format": \d+,\s*"rows"',
    "population.csv": rb"parameter,term,group,value,",
    "population-correlations.csv": rb"parameter,other,value,",
    "fit.json": rb'(?:\{\s*"format": \d+|$|\{\s*$)',
    "report.html": _PAGE,
    "trajectory.csv": _SIMULATED,
    "scans.csv": rb"cow,day,follicle,diameter_mm,e2_pg_ml,below_limit,group,[^\n]*\nsimulated-",
    "ovulations.csv": rb"cow,group,day,follicle,diameter_mm",
    "cows.csv": rb"cow,group,start_day,ovulations,",
    "protocols.csv": rb"group,simulated_cows,",
    "trial.txt": rb"These cows are simulated\.",
}
# A picture or an array has no such mark. It is ours if the file that it belongs to is.
_BELONGS_TO = {
    **dict.fromkeys(("fit.png", "fit.svg", "profiles.png"), "fit.json"),
    **dict.fromkeys(("trajectory.png", "density.png", "density.npz"), "trajectory.csv"),
    "table.xlsx": "effects.csv",
    "population-cows.csv": "population.json",
}
STUDY_FILES = ("table.xlsx", *list(_SIGNATURES)[:11])
POOL_FILES = ("population-cows.csv", "population.csv", "population-correlations.csv", "population.json")
OF_FITS = ("summary.csv", *POOL_FILES)
COW_FILES = ("fit.png", "fit.svg", "profiles.png", "report.html", "fit.json")
SIMULATION_FILES = ("trajectory.png", "density.png", "density.npz", "trajectory.csv")
TRIAL_FILES = ("scans.csv", "ovulations.csv", "cows.csv", "protocols.csv", "trial.txt", "index.html")
_STARTED = time.strftime("%Y-%m-%d-%H%M%S")


def is_ours(path: Path) -> bool:
    marked = path.with_name(_BELONGS_TO.get(path.name, path.name))
    return path.is_file() and marked.is_file() and bool(re.match(_SIGNATURES[marked.name], _start_of(marked)))


def require_ours(folder: Path, names: Iterable[str]) -> None:
    """Refuse, before any work is done, to write over somebody else's file."""
    for path in (folder / name for name in names):
        require(
            not path.exists() or path.is_dir() or is_ours(path),
            f"{path} is in the way, and follijax did not write it. Move it, or choose another --out.",
        )


def remove_ours(folder: Path, names: Iterable[str]) -> None:
    for path in [folder / name for name in names if is_ours(folder / name)]:
        path.unlink()


def set_aside(out: Path, folder: Path, names: Iterable[str]) -> list[str]:
    """Move our files of these names from a folder within `out`. Return a note that says where to, if any moved."""
    paths, run = [folder / name for name in names if is_ours(folder / name)], out / EARLIER / _STARTED
    while any((run / path.relative_to(out)).exists() for path in paths):
        run = run.with_name(run.name + "+")
    for path in paths:
        (target := run / path.relative_to(out)).parent.mkdir(parents=True, exist_ok=True)
        path.replace(target)
    return [f"Earlier results that this run does not repeat were moved to {run}."] if paths else []


def set_aside_other_page(out: Path, *, for_trial: bool) -> list[str]:
    """A study and a trial both write `index.html`. Neither run repeats the other's page."""
    page = out / "index.html"
    if is_ours(page) and (_TRIAL_NOTICE in page.read_bytes()) != for_trial:
        return set_aside(out, out, [page.name])
    return []


def _start_of(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(-1 if path.suffix == ".svg" else 4096).removeprefix(b"\xef\xbb\xbf")
