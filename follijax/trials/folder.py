"""A trial's CSV files, which are written in parts, so that memory stays bounded and a stopped run can carry on."""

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
    cows, ovulations, scans, samples = tables
    luteal = samples[CORPUS_LUTEUM]
    samples = samples.assign(
        **{CORPUS_LUTEUM: luteal.where(luteal >= SEEN_FROM_MM, 0).round(1)}
    ).round(3)
    rows = pd.concat([scans.round(2), samples.rename(columns=SERIES_COLUMNS)], ignore_index=True)
    rows = rows.iloc[np.lexsort([rows.day, pd.factorize(rows.group)[0], rows.cow])]
    synchronised = cows.synchronised.map({0: "false", 1: "true"})
    frames = {
        "scans": rows.assign(below_limit="false"),
        "ovulations": ovulations.round({"day": 4, "diameter_mm": 2}),
        "cows": cows.assign(synchronised=synchronised).round(4),
    }
    return {name: _lines(frame, HEADERS[name]) for name, frame in frames.items()}


def _lines(frame: pd.DataFrame, header: list[str]) -> bytes:
    """Arrow joins the cells, since pandas would take longer to write a herd than the solver takes to make it."""
    codes, groups = pd.factorize(frame.group)
    cells = {}
    for name in header:
        if name != "group":
            cells[name] = pa.array(frame[name], from_pandas=True).cast(pa.string())
    quoted_groups = [csv_text([[name]]).removesuffix("\n") for name in groups]
    cells["group"] = pa.array(quoted_groups, pa.string()).take(codes)
    for name, prefix in (("cow", COW_PREFIX), ("follicle", FOLLICLE_PREFIX)):
        if name in cells:
            cells[name] = pc.binary_join_element_wise(prefix, cells[name], "")
    if "end" in frame:
        cells["diameter_mm"] = pc.coalesce(
            cells["diameter_mm"], pa.array(frame.end, from_pandas=True).cast(pa.string())
        )
    lines = pc.binary_join_element_wise(
        *(cells[name] for name in header), ",", null_handling="replace"
    )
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
        """Join the parts into the final files. Return the counts, and the tables of the first cohort."""
        with contextlib.ExitStack() as stack:
            paths = {
                name: stack.enter_context(atomic(self.path / f"{name}.csv")) for name in HEADERS
            }
            files = {name: stack.enter_context(path.open("wb")) for name, path in paths.items()}
            for name, file in files.items():
                file.write(csv_text([HEADERS[name]]).encode())

            def copied(index: int) -> Counts:
                with self._opened(index) as part:
                    for name, file in files.items():
                        file.write(part.read(f"{name}.csv"))
                    return Counts.of(_tables_in(part))

            counts = functools.reduce(Counts.plus, map(copied, range(self.plan.cohorts)))
        with self._opened(0) as part:
            first = _tables_in(part)
        summary = summary_of(self.plan, counts)
        write_text(
            self.path / "protocols.csv",
            csv_text([summary.columns, *summary.to_numpy(object).tolist()]),
        )
        write_text(
            self.path / "trial.txt",
            f"{NOTICE}\n\nSeed {self.plan.seed}. {summary_text(self.plan, summary)}\n",
        )
        return counts, first

    def remove_parts(self) -> None:
        shutil.rmtree(self._parts, ignore_errors=True)
        with contextlib.suppress(OSError):  # Another trial's parts may still be wanted.
            self._parts.parent.rmdir()

    def _write_part(self, index: int) -> None:
        tables = self.plan.tables(index)
        with atomic(self._parts / f"{index}.zip") as partial, zipfile.ZipFile(partial, "w") as part:
            for name, lines in csv_rows(tables).items():
                part.writestr(f"{name}.csv", lines)
            for name, frame in zip(Tables._fields[: 2 if index else None], tables, strict=False):
                part.writestr(f"{name}.parquet", frame.to_parquet(index=False))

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
