"""A sweep's folder: `sweep.json`, and a Parquet file for each finished part.

See docs/formats.md.
"""

import itertools
import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from follijax.errors import InputError, require
from follijax.files import Document, Json, atomic, read_document, write_text
from follijax.version import __version__

FORMAT = 2
_SAMPLED_PARTS = 200


class SweepFolder:
    def __init__(self, path: Path) -> None:
        self.path = path

    def document(self) -> Document:
        with read_document(self.path / "sweep.json", FORMAT, "sweep.json") as document:
            require(document["settings"]["parts"] > 0, "it lists no parts.")
            return document

    def settings(self) -> Document:
        return self.document()["settings"]

    def begun(self, recipe: Json, equations: Json) -> Document:
        """The sweep that was begun here; this one, if there is none yet."""
        # Parts are looked for first: another process may be starting the same sweep at this moment.
        if not any(self.path.glob("members/*.parquet")) and not (self.path / "sweep.json").exists():
            document = {
                "format": FORMAT,
                "follijax": __version__,
                "settings": recipe,
                "equations": equations,
            }
            write_text(self.path / "sweep.json", json.dumps(document, indent=1) + "\n")
        return self.document()

    def require_same(self, recipe: Json) -> None:
        stored = self.settings()
        wanted = json.loads(json.dumps(recipe))
        if len(stored["days"]) == len(wanted["days"]):  # Some folders list them to 12 decimals.
            rounding = 1e-12 * (stored["days"][-1] + 1)
            is_same = np.isclose(stored["days"], wanted["days"], rtol=0, atol=rounding)
            wanted["days"] = stored["days"] if is_same.all() else wanted["days"]
        changed = [name for name, value in wanted.items() if stored.get(name) != value]
        require(
            not changed,
            f"{self.path} holds a sweep with other settings ({', '.join(changed)}). "
            "Use another folder.",
        )

    def file(self, part: int) -> Path:
        return self.path / "members" / f"part-{part:08d}.parquet"

    def write(self, part: int, tables: Iterator[pa.Table]) -> int:
        """Write a part as its tables come, and return how many of its members failed."""
        first = next(tables)
        failures = 0
        with (
            atomic(self.file(part)) as partial,
            # The numbers hardly compress, and trying would take as long as solving for them.
            pq.ParquetWriter(
                partial,
                first.schema,
                compression="none",
                use_dictionary=False,
                write_statistics=False,
                write_page_checksum=True,
            ) as writer,
        ):
            for table in itertools.chain([first], tables):
                writer.write_table(table)
                failures += _failures_in(table)
        return failures

    def pieces(self, part: int, columns: list[str] | None = None) -> Iterator[pa.Table]:
        """Yield a part's rows in bounded memory, while their checksums are verified."""
        unfinished = InputError(
            f"The sweep in {self.path} is unfinished: {self.file(part).name} is missing or "
            "damaged. Run it again."
        )
        try:
            with pq.ParquetFile(self.file(part), page_checksum_verification=True) as file:
                for group in range(file.num_row_groups):
                    table = file.read_row_group(group, columns, use_threads=False)
                    if len(table) != file.metadata.row_group(group).num_rows:
                        raise unfinished
                    yield table
        except (OSError, pa.ArrowException) as error:
            raise unfinished from error

    def read(self, part: int) -> pa.Table:
        return pa.concat_tables(self.pieces(part))

    def is_whole(self, part: int) -> bool:
        try:
            return sum(map(len, self.pieces(part))) > 0
        except InputError:
            return False

    def clear_leftovers(self, parts: range) -> None:
        """Remove what a killed run left half written, but not what another process is writing."""
        for file in self.path.glob("members/.part-*.partial"):
            if int(file.name.split(".")[1].removeprefix("part-")) in parts:
                file.unlink(missing_ok=True)

    def failures_in(self, part: int) -> int:
        return sum(map(_failures_in, self.pieces(part, ["ok"])))

    def failures(self) -> int:
        return sum(map(self.failures_in, range(self.settings()["parts"])))

    def sample(self, most: int) -> pa.Table:
        """Return up to about `most` rows from all over the table, in bounded memory."""
        last_part = self.settings()["parts"] - 1
        parts = np.unique(np.linspace(0, last_part, _SAMPLED_PARTS).round().astype(int))
        from_each = max(1, most // len(parts))
        rng = np.random.default_rng(0)
        tables = []
        for part in parts:
            piece = next(self.pieces(part))
            tables.append(piece.take(rng.permutation(len(piece))[:from_each]))
        return pa.concat_tables(tables)


def _failures_in(table: pa.Table) -> int:
    return len(table) - pc.sum(table["ok"]).as_py()
