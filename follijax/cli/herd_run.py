"""Fitting a herd into a folder, so that an interrupted run can carry on."""

import collections
import contextlib
import itertools
import json
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from follijax.cli.terminal import progress
from follijax.data.cow import Herd
from follijax.data.csv_text import Cell, csv_text
from follijax.display import aligned, wrapped
from follijax.errors import InputError
from follijax.files import folder_name, write_text
from follijax.fitting.cautions import about_start_days
from follijax.fitting.fit import fit_problem, versions
from follijax.fitting.herd import for_each_cow
from follijax.fitting.problem import Problem
from follijax.fitting.result import FitResult, describe, real_warnings
from follijax.fitting.settings import Settings
from follijax.fitting.storage import load_fit, save_fit
from follijax.models.base import Model
from follijax.report.summary import summary_row, write_summary
from follijax.runtime.devices import cores
from follijax.solvers.identity import is_built_in_model
from follijax.study.measures import MeasureRow, measure_table
from follijax.study.records import Record, record_of

if TYPE_CHECKING:
    from follijax.report.painters import Unpainted

REPORT_FILES = ("report.html", "fit.png", "fit.svg", "profiles.png")
_MOST_SHOWN_IN_FULL = 3


class HerdRun:
    """`command` turns flags into the whole command that a poor fit tells the user to try."""

    def __init__(
        self, herd: Herd, model: Model | None, settings: Settings, out: Path, command: Callable[[str], str]
    ) -> None:
        self.herd, self.model, self.settings, self.out, self.command = herd, model, settings, out, command
        # Windows and macOS take A1 and a1 for the same folder.
        alike = collections.Counter(label.casefold() for label in herd)
        self.folders = {label: out / folder_name(label, distinguish=alike[label.casefold()] > 1) for label in herd}
        self.records: dict[str, Record] = {}
        self.errors: dict[str, Exception] = {}

    def run(self, report: bool, pooling: bool) -> None:
        """If every cow fails, the first one's error is raised, unless a pooled fit can still use them."""
        rows: list[dict[str, Cell]] = []
        try:
            with self._painters(report) as paint, progress("Fitting cows") as update:
                update(0, len(self.herd))
                for label, outcome in for_each_cow(self.herd, lambda label: record_of(self._fit(label))):
                    self._keep(label, outcome, paint)
                    fit = self.records[label].fit or self.errors[label]
                    rows.append(summary_row(self.herd[label], self.folders[label].name, fit))
                    update(len(rows), len(self.herd))
        finally:
            if len(rows) > 1 or len(rows) > len(self.errors):
                write_summary(rows, self.out / "summary.csv")
                measures = (row for record in self.records.values() for row in record.measures)
                write_text(self.out / "measures.csv", csv_text([MeasureRow._fields, *measures]))
        if len(self.errors) == len(self.herd) and not pooling:
            raise next(iter(self.errors.values()))

    def lines(self) -> list[str]:
        """Each cow in full, or in one line with the advice for poor fits once at the end."""
        lines, advice = [], collections.Counter[str]()
        for label, (_, fit, measures) in self.records.items():
            if fit is None:
                lines.append(f"{label}: not fitted. {self.errors[label]}")
            elif len(self.herd) <= _MOST_SHOWN_IN_FULL:
                heading, *rows = measure_table(measures)
                table = [*aligned([heading, *rows]), ""] if rows else []
                lines.append(describe(fit, self.command, table) + "\n")
            else:
                scores = (f"{name} {fit.rating(name)}, RMSD {score.rmsd:.3g}" for name, score in fit.scores.items())
                warnings = len(real_warnings(fit))
                lines.append(f"{label}: {'; '.join(scores)}" + (f"; {warnings} warning(s)" if warnings else ""))
                advice.update({verdict.flags for verdict in fit.verdicts.values() if verdict.flags})
        fits = [record.fit for record in self.records.values() if record.fit]
        if fits and not is_built_in_model(fits[0].model):
            span = max(fit.last_day - fit.start_day for fit in fits)
            lines += wrapped([f"Warning: {text}" for text in about_start_days((fit.start_day for fit in fits), span)])
        return lines + [
            f"For {count} poor fit(s), try:\n    {self.command(flags)}" for flags, count in advice.most_common(2)
        ]

    def _painters(self, report: bool) -> "contextlib.AbstractContextManager[Callable[[Unpainted], None] | None]":
        if not report:
            return contextlib.nullcontext()
        from follijax.report.painters import painters

        return painters(sum(not (folder / "report.html").exists() for folder in self.folders.values()), cores())

    def _fit(self, label: str) -> FitResult:
        problem, path = Problem(self.herd[label], self.model, self.settings), self.folders[label] / "fit.json"
        with contextlib.suppress(InputError):
            if stored := self._stored(problem, path):
                return stored
        result = fit_problem(problem)
        for name in REPORT_FILES:  # they show the fit that is about to be replaced
            path.with_name(name).unlink(missing_ok=True)
        save_fit(result, path)
        return result

    def _stored(self, problem: Problem, path: Path) -> FitResult | None:
        """The fit in the folder, if it is of the same data, model and settings."""
        model = problem.model
        if not path.exists() or not (stored := load_fit(path, model=model)).verdicts:
            return None
        if json.loads(path.read_text(encoding="utf-8-sig"))["model"]["class"] != type(model).__name__:
            return None
        space, names = problem.space, problem.space.names
        held = np.flatnonzero(problem.real & ~space.free & ~space.relative)
        same_values = all(stored.parameters[names[k]] == space.lower[k] for k in held)
        same_freedom = set(stored.standard_errors) == set(itertools.compress(names, space.free))
        same = (stored.cow, stored.settings, stored.versions) == (problem.cow, self.settings, versions())
        return stored if same and same_values and same_freedom else None

    def _keep(self, label: str, outcome: Record | Exception, paint: "Callable[[Unpainted], None] | None") -> None:
        if isinstance(outcome, Exception):
            self.errors[label] = outcome
            outcome = record_of(self.herd[label].between(self.settings.from_day, self.settings.to_day))
        self.records[label], folder = outcome, self.folders[label]
        if paint and outcome.fit and not (folder / "report.html").exists():
            from follijax.report.fit_page import report_of

            paint(report_of(outcome.fit, outcome.measures, self.command, folder))
