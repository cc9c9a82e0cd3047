"""Recognising the results of the releases that wrote no manifest, by how their files begin.

These patterns describe files that exist already, so nothing is ever added to them.
"""

import re
from pathlib import Path

_HEAD_BYTES = 4096
_PAGE = rb"(?s).*\.box\.poor \{"
_FIGURE = rb"(?s).*Mean \xc2\xb1 SEM"
_TRIAL_NOTICE = b"These cows are simulated."
_BEGINNINGS = {
    "measures.csv": rb"cow,group,wave,measure,observed,fitted,",
    "animals.csv": rb"cow,group,period,waves,ovulations,",
    "groups.csv": rb"scope,measure,source,group,",
    "comparisons.csv": rb"wave,measure,source,group,reference,",
    "by-day.csv": rb"series,group,day,n,mean,sem",
    "by-day-tests.csv": rb"series,effect,p",
    "index.html": _PAGE,
    "by-day.svg": _FIGURE,
    "means-emergence.svg": _FIGURE,
    "means-deviation.svg": _FIGURE,
    "summary.csv": rb"cow,wave,status,",
    "population.json": rb'\{\s*"format": \d+,\s*"rows"',
    "population.csv": rb"parameter,term,group,value,",
    "population-correlations.csv": rb"parameter,other,value,",
    "fit.json": rb'(?:\{\s*"format": \d+|$|\{\s*$)',
    "report.html": _PAGE,
    "trajectory.csv": rb"day,(?:x_1,|GnRH_Hyp,)|day,[^\n]*\n0\.0,",
    "scans.csv": rb"cow,day,follicle,diameter_mm,e2_pg_ml,below_limit,group,[^\n]*\nsimulated-",
    "ovulations.csv": rb"cow,group,day,follicle,diameter_mm",
    "cows.csv": rb"cow,group,start_day,ovulations,",
    "protocols.csv": rb"group,simulated_cows,",
    "trial.txt": rb"These cows are simulated\.",
}
# A picture or an array has no such mark. It is ours if the file that it belongs to is.
_BELONGS_TO = {
    "fit.png": "fit.json",
    "fit.svg": "fit.json",
    "profiles.png": "fit.json",
    "trajectory.png": "trajectory.csv",
    "density.png": "trajectory.csv",
    "density.npz": "trajectory.csv",
    "population-cows.csv": "population.json",
}


def was_written_by_one(path: Path) -> bool:
    marked = path.with_name(_BELONGS_TO.get(path.name, path.name))
    if not (path.is_file() and marked.is_file() and marked.name in _BEGINNINGS):
        return False
    with marked.open("rb") as file:
        head = file.read(-1 if marked.suffix == ".svg" else _HEAD_BYTES)
    return bool(re.match(_BEGINNINGS[marked.name], head.removeprefix(b"\xef\xbb\xbf")))


def is_page_of_a_trial(page: Path) -> bool:
    return _TRIAL_NOTICE in page.read_bytes()
