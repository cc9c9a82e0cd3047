"""Fitting a herd into a folder, so that an interrupted run can carry on."""

import collections
import contextlib
from pathlib import Path
from typing import Any

from follijax.cli.terminal import progress, tell
from follijax.data.cow import Herd
from follijax.errors import InputError
from follijax.files import folder_name
from follijax.fitting.fit import fit_problem, versions
from follijax.fitting.herd import for_each_cow
from follijax.fitting.problem import pose
from follijax.fitting.result import FitResult
from follijax.fitting.settings import Settings
from follijax.fitting.storage import load_fit, save_fit
from follijax.models.base import Model
from follijax.report.summary import summary_row, write_summary

_REPORT_FILES = ("report.html", "fit.png", "profiles.png")
_MOST_SHOWN_IN_FULL = 3


class HerdRun:
    def __init__(self, herd: Herd, model: Model | None, settings: Settings, out: Path, report: bool) -> None:
        self.herd, self.settings, self.out, self.report = herd, settings, out, report
        self.model = model
        # Windows and macOS take A1 and a1 for the same folder.
        alike = collections.Counter(label.casefold() for label in herd)
        self.folders = {label: out / folder_name(label, distinguish=alike[label.casefold()] > 1) for label in herd}
        self.rows: list[dict[str, Any]] = []
        self.errors: list[Exception] = []
        self.shown: list[str] = []

    def run(self) -> int:
        """The exit status: 1 if some cows failed. If all did, the first one's error is raised."""
        try:
            with progress("Fitting cows") as update:
                update(0, len(self.herd))
                for label, outcome in for_each_cow(self.herd, self._fit):
                    self._record(label, outcome)
                    update(len(self.rows), len(self.herd))
        finally:
            if len(self.rows) > 1 or len(self.rows) > len(self.errors):
                write_summary(self.rows, self.out / "summary.csv")
        if len(self.errors) == len(self.herd):
            raise self.errors[0]
        for note in self.herd.notes:  # only now, so that an error stands alone
            tell(note)
        print(*self.shown, sep="\n")
        print(f"Fitted {len(self.rows) - len(self.errors)} of {len(self.herd)}. Results are in {self.out}.")
        return int(bool(self.errors))

    def _fit(self, label: str) -> FitResult:
        problem, path = pose(self.herd[label], self.model, self.settings), self.folders[label] / "fit.json"
        with contextlib.suppress(InputError):
            stored = load_fit(path, model=self.model)
            if (stored.cow, stored.settings, stored.versions) == (problem.cow, self.settings, versions()):
                return stored
        result = fit_problem(problem)
        for name in _REPORT_FILES:  # they show the fit that is about to be replaced
            path.with_name(name).unlink(missing_ok=True)
        save_fit(result, path)
        return result

    def _record(self, label: str, outcome: FitResult | Exception) -> None:
        folder = self.folders[label]
        self.rows.append(summary_row(self.herd[label], folder.name, outcome))
        if isinstance(outcome, Exception):
            self.errors.append(outcome)
            self.shown.append(f"{label}: not fitted. {outcome}")
            return
        if len(self.herd) <= _MOST_SHOWN_IN_FULL:
            self.shown.append(f"{outcome}\n")
        else:
            scores = (("mm", outcome.size), ("pg/ml", outcome.estradiol))
            rmsd = " and ".join(f"{score.rmsd:.3g} {unit}" for unit, score in scores if score)
            self.shown.append(f"{label}: RMSD {rmsd}, {len(outcome.warnings)} warning(s)")
        if self.report and not (folder / "report.html").exists():
            from follijax.report.page import write_report

            write_report(outcome, folder)
