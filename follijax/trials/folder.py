"""A trial's CSV files, written in parts so that memory is bounded and a run can carry on."""

import contextlib
import functools
import hashlib
import io
import shutil
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from follijax.conventions import CORPUS_LUTEUM, ESTRADIOL, SIMULATED_PREFIX
from follijax.data.csv_text import csv_text
from follijax.errors import ComputationError
from follijax.files import atomic, write_text
from follijax.runtime import installation
from follijax.runtime.devices import in_parallel
from follijax.trials.plan import NOTICE, SEEN_FROM_MM, SERIES_COLUMNS, Tables, TrialPlan
from follijax.trials.summary import Counts, summary_of, summary_text

_HORMONES = [column for name, column in SERIES_COLUMNS.items() if name != ESTRADIOL]
HEADERS: dict[str, list[str]] = {
    "scans": [
        "cow",
        "day",
        "follicle",
        "diameter_mm",
        "e2_pg_ml",
        "below_limit",
        "group",
        *_HORMONES,
    ],
    "ovulations": ["cow", "group", "day", "follicle", "diameter_mm"],
    "cows": ["cow", "group", "start_day", "ovulations", "first_ovulation_day", "synchronised"],
}
COW_PREFIX = SIMULATED_PREFIX
FOLLICLE_PREFIX = "F"
_PARTS = ".trial-parts"


def csv_rows(tables: Tables) -> dict[str, bytes]:
    """Return the lines of each file, without its header."""
    luteal = tables.samples[CORPUS_LUTEUM]
    as_scanned = luteal.where(luteal >= SEEN_FROM_MM, 0).round(1)
    samples = tables.samples.assign(**{CORPUS_LUTEUM: as_scanned})
    samples = samples.round(3).rename(columns=SERIES_COLUMNS)
    rows = pd.concat([tables.scans.round(2), samples], ignore_index=True)
    protocol_order, _ = pd.factorize(rows.group)
    rows = rows.iloc[np.lexsort([rows.day, protocol_order, rows.cow])]

    synchronised = tables.cows.synchronised.map({0: "false", 1: "true"})
    frames = {
        "scans": rows.assign(below_limit="false"),
        "ovulations": tables.ovulations.round({"day": 4, "diameter_mm": 2}),
        "cows": tables.cows.assign(synchronised=synchronised).round(4),
    }
    return {name: _lines(frame, HEADERS[name]) for name, frame in frames.items()}


def _lines(frame: pd.DataFrame, header: list[str]) -> bytes:
    """Arrow joins the cells, since pandas writes a herd more slowly than the solver makes it."""

    def as_text(column: pd.Series) -> pa.Array:
        return pa.array(column, from_pandas=True).cast(pa.string())

    cells = {name: as_text(frame[name]) for name in header if name != "group"}
    codes, groups = pd.factorize(frame.group)
    quoted_groups = [csv_text([[name]]).removesuffix("\n") for name in groups]
    cells["group"] = pa.array(quoted_groups, pa.string()).take(codes)
    for name, prefix in (("cow", COW_PREFIX), ("follicle", FOLLICLE_PREFIX)):
        if name in cells:
            cells[name] = pc.binary_join_element_wise(prefix, cells[name], "")
    if "end" in frame:
        cells["diameter_mm"] = pc.coalesce(cells["diameter_mm"], as_text(frame.end))
    columns = [cells[name] for name in header]
    lines = pc.binary_join_element_wise(*columns, ",", null_handling="replace")
    return "".join(f"{line}\n" for line in lines.to_pylist()).encode()


class TrialFolder:
    """Each cohort is one part. The parts' folder is named by all that decides their content."""

    def __init__(self, path: Path, plan: TrialPlan) -> None:
        self.path = path
        self.plan = plan
        recipe = vars(plan) | {"model": plan.model.parameters(), "engine": None}
        content = repr((recipe, installation.digest()))
        self._parts = path / _PARTS / hashlib.sha256(content.encode()).hexdigest()[:16]

    def write_share(self, rank: int, size: int, progress: Callable[[int, int], None]) -> None:
        """Solve the cohorts that fall to one of several processes, unless an earlier run did."""
        share = range(rank, self.plan.cohorts, size)
        missing = [index for index in share if not self._is_whole(index)]
        finished = len(share) - len(missing)
        for done, _ in enumerate(in_parallel(self._write_part, missing), finished + 1):
            progress(done, len(share))

    def gather(self) -> tuple[Counts, Tables]:
        """Join the parts into the final files.

        Return the counts, and the tables of the first cohort.
        """
        with contextlib.ExitStack() as stack:
            files = {}
            for name, header in HEADERS.items():
                partial = stack.enter_context(atomic(self.path / f"{name}.csv"))
                files[name] = stack.enter_context(partial.open("wb"))
                files[name].write(csv_text([header]).encode())

            def copied(index: int) -> Counts:
                with self._opened(index) as part:
                    for name, file in files.items():
                        file.write(part.read(f"{name}.csv"))
                    return Counts.of(_tables_in(part))

            counts = functools.reduce(Counts.plus, map(copied, range(self.plan.cohorts)))

        summary = summary_of(self.plan, counts)
        rows = summary.to_numpy(object).tolist()
        write_text(self.path / "protocols.csv", csv_text([summary.columns, *rows]))
        text = f"Seed {self.plan.seed}. {summary_text(self.plan, summary)}"
        write_text(self.path / "trial.txt", f"{NOTICE}\n\n{text}\n")
        with self._opened(0) as part:
            return counts, _tables_in(part)

    def remove_parts(self) -> None:
        shutil.rmtree(self._parts, ignore_errors=True)
        with contextlib.suppress(OSError):  # Another trial's parts may still be wanted.
            self._parts.parent.rmdir()

    def _write_part(self, index: int) -> None:
        tables = self.plan.tables(index)
        # The counts need two tables. Only the first cohort is drawn, and needs all.
        kept = Tables._fields if index == 0 else ("cows", "ovulations")
        with atomic(self._parts / f"{index}.zip") as partial, zipfile.ZipFile(partial, "w") as part:
            for name, lines in csv_rows(tables).items():
                part.writestr(f"{name}.csv", lines)
            for name in kept:
                part.writestr(f"{name}.parquet", getattr(tables, name).to_parquet(index=False))

    def _is_whole(self, index: int) -> bool:
        with contextlib.suppress(ComputationError), self._opened(index) as part:
            return part.testzip() is None
        return False

    @contextlib.contextmanager
    def _opened(self, index: int) -> Iterator[zipfile.ZipFile]:
        try:
            with zipfile.ZipFile(self._parts / f"{index}.zip") as part:
                yield part
        except (FileNotFoundError, zipfile.BadZipFile) as error:
            raise ComputationError(
                f"A part in {self._parts} is missing or damaged. Run the same command again."
            ) from error


def _tables_in(part: zipfile.ZipFile) -> Tables:
    frames = []
    for name in Tables._fields:
        file = f"{name}.parquet"
        if file in part.namelist():
            frames.append(pd.read_parquet(io.BytesIO(part.read(file))))
        else:
            frames.append(None)
    return Tables(*frames)
