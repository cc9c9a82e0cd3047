"""Fitting a herd into a folder, so that an interrupted run can carry on."""

import collections
import dataclasses
import glob
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from follijax.cli.folders import COW_FILES, EARLIER, ResultsFolder
from follijax.cli.terminal import progress
from follijax.data.cow import Herd
from follijax.display import aligned, wrapped
from follijax.errors import InputError, TooFewData
from follijax.files import folder_name
from follijax.fitting.cautions import about_start_days
from follijax.fitting.fit import fit_problem, versions
from follijax.fitting.herd import for_each_cow
from follijax.fitting.problem import Problem
from follijax.fitting.result import FitResult, describe
from follijax.fitting.settings import Settings
from follijax.fitting.storage import load_fit, save_fit
from follijax.models.base import Model
from follijax.report.fit_page import queue_report
from follijax.report.painters import Painters
from follijax.report.summary import summary_row, write_summary
from follijax.solvers.identity import fingerprint, is_built_in_model
from follijax.study.observed import measure_table
from follijax.study.records import Record, record_of

_MOST_SHOWN_IN_FULL = 3
_MOST_ADVICE = 2


class HerdRun:
    """The fits of one command.

    `command` turns flags into the whole command that a poor fit tells the user to try. Without
    `painters`, no reports are written.
    """

    def __init__(
        self,
        herd: Herd,
        model: Model | None,
        settings: Settings,
        results: ResultsFolder,
        command: Callable[[str], str],
        painters: Painters | None,
    ) -> None:
        self.herd = herd
        self.model = model
        self.settings = settings
        self.results = results
        self.out = results.path
        self.command = command
        self.painters = painters
        # Windows and macOS take A1 and a1 for the same folder.
        alike = collections.Counter(label.casefold() for label in herd)
        self.folders = {}
        for label in herd:
            has_a_twin = alike[label.casefold()] > 1
            self.folders[label] = self.out / folder_name(label, distinguish=has_a_twin)
        self.records: dict[str, Record] = {}
        self.errors: dict[str, Exception] = {}
        results.require_free(name for name in self.files() if name.endswith((".json", ".html")))

    def files(self, label: str | None = None) -> list[str]:
        """Return the paths within the results of one cow's files, or of all cows'."""
        folders = self.folders.values() if label is None else [self.folders[label]]
        return [f"{folder.name}/{name}" for folder in folders for name in COW_FILES]

    def fit_all(self, *, always_summarises: bool) -> None:
        """Fit every cow who has no fit in the folder yet, and write the summary."""
        rows = []
        try:
            for label in self._fitted(list(self.herd)):
                outcome = self.records[label].fit or self.errors[label]
                rows.append(summary_row(self.records[label], self.folders[label].name, outcome))
        finally:
            # A lone cow's failure is told by the error alone.
            if always_summarises or len(rows) > 1 or len(rows) > len(self.errors):
                write_summary(rows, self.out / "summary.csv")

    def fit_share(self, rank: int, size: int) -> None:
        """Fit the cows that fall to one of several processes."""
        for _ in self._fitted(list(self.herd)[rank::size]):
            pass
        self.records = {}
        self.errors = {}

    def has_anything_to_describe(self) -> bool:
        """Return False if a mistake in the command failed every cow, and so is all to say."""
        lacks_data = any(isinstance(error, TooFewData) for error in self.errors.values())
        is_sparse = len(self.herd) > 1 and lacks_data
        return len(self.errors) < len(self.herd) or is_sparse

    def lines(self) -> list[str]:
        """Describe each cow in full, or in one line with advice for poor fits at the end."""
        lines = [self._about(label, record) for label, record in self.records.items()]
        fits = [record.fit for record in self.records.values() if record.fit]
        if fits and not is_built_in_model(fits[0].model):
            span = max(fit.last_day - fit.start_day for fit in fits)
            cautions = about_start_days((fit.start_day for fit in fits), span)
            lines += wrapped([f"Warning: {text}" for text in cautions])
        if len(self.herd) > _MOST_SHOWN_IN_FULL:
            advice = collections.Counter[str]()
            for fit in fits:
                advice.update({verdict.flags for verdict in fit.verdicts.values() if verdict.flags})
            for flags, count in advice.most_common(_MOST_ADVICE):
                lines.append(f"For {count} poor fit(s), try:\n    {self.command(flags)}")
        return lines

    def _about(self, label: str, record: Record) -> str:
        fit = record.fit
        if fit is None:
            return f"{label}: not fitted. {self.errors[label]}"
        if len(self.herd) <= _MOST_SHOWN_IN_FULL:
            table = measure_table(record.measures)
            measures = [*aligned(table), ""] if len(table) > 1 else []
            return describe(fit, self.command, measures) + "\n"
        parts = [
            f"{name} {fit.rating(name)}, RMSD {score.rmsd:.3g}"
            for name, score in fit.scores.items()
        ]
        if warnings := len(fit.cautions()):
            parts.append(f"{warnings} warning(s)")
        return f"{label}: {'; '.join(parts)}"

    def _fitted(self, labels: Sequence[str]) -> Iterator[str]:
        cows = {label: self.herd[label] for label in labels}
        with progress("Fitting cows") as update:
            update(0, len(cows))
            outcomes = for_each_cow(cows, lambda label: record_of(self._fit(label)))
            for done, (label, outcome) in enumerate(outcomes, 1):
                self._keep(label, outcome)
                update(done, len(cows))
                yield label

    def _fit(self, label: str) -> FitResult:
        """Return the fit in the folder or among those set aside, if it is of the same problem.

        Otherwise fit.
        """
        problem = Problem(self.herd[label], self.model, self.settings)
        folder = self.folders[label]
        digest = fingerprint(problem.model, problem.space.lower, problem.space.upper)
        result = self._stored(problem, folder / "fit.json", digest)
        if result:
            return result

        self.results.set_aside(self.files(label))
        result = self._set_aside_earlier(problem, folder, digest)
        if result is None:
            result = dataclasses.replace(fit_problem(problem), fingerprint=digest)
        save_fit(result, folder / "fit.json")
        return result

    def _set_aside_earlier(
        self, problem: Problem, folder: Path, digest: str | None
    ) -> FitResult | None:
        paths = self.out.glob(f"{EARLIER}/*/{glob.escape(folder.name)}/fit.json")
        for path in sorted(paths, reverse=True):  # The latest comes first.
            result = self._stored(problem, path, digest)
            if result:
                return result
        return None

    def _stored(self, problem: Problem, path: Path, digest: str | None) -> FitResult | None:
        if not (digest and path.is_file() and digest.encode() in path.read_bytes()):
            return None
        try:
            stored = load_fit(path, model=problem.model)
        except InputError:
            return None
        is_same_problem = stored.cow == problem.cow and stored.settings.are_same_as(self.settings)
        if not is_same_problem or stored.versions != versions():
            return None
        # Her covariates may have been corrected.
        return dataclasses.replace(stored, cow=problem.cow)

    def _keep(self, label: str, outcome: Record | Exception) -> None:
        folder = self.folders[label]
        if isinstance(outcome, Exception):
            self.errors[label] = outcome
            self.results.set_aside(self.files(label))
            cow = self.herd[label].between(self.settings.from_day, self.settings.to_day)
            outcome = record_of(cow)
        self.records[label] = outcome
        if self.painters and outcome.fit and not (folder / "report.html").exists():
            odd_values = self._odd_values_of(outcome.cow.name, label)
            queue_report(
                self.painters, folder, outcome.fit, outcome.measures, self.command, odd_values
            )

    def _odd_values_of(self, name: str, label: str) -> list[str]:
        """Return the reader's warnings about one cow."""
        if len(self.herd) == 1:
            return list(self.herd.warnings)
        return [text for text in self.herd.warnings if repr(name) in text or repr(label) in text]
