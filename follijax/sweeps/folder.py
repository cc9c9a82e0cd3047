"""A sweep's folder: `sweep.json`, and a Parquet file for each finished part. See docs/formats.md."""

import json
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from follijax.errors import require
from follijax.files import Document, Json, atomic, read_document, write_text
from follijax.version import __version__

FORMAT = 2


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
            document = {"format": FORMAT, "follijax": __version__, "settings": recipe, "equations": equations}
            write_text(self.path / "sweep.json", json.dumps(document, indent=1) + "\n")
        return self.document()

    def require_same(self, recipe: Json) -> None:
        stored = self.settings()
        wanted = json.loads(json.dumps(recipe))
        if len(stored["days"]) == len(wanted["days"]):  # Some folders list them to 12 decimals.
            is_same = np.isclose(stored["days"], wanted["days"], rtol=0, atol=1e-12 * stored["days"][-1] + 1e-12)
            wanted["days"] = stored["days"] if is_same.all() else wanted["days"]
        changed = [name for name, value in wanted.items() if stored.get(name) != value]
        require(
            not changed, f"{self.path} holds a sweep with other settings ({', '.join(changed)}). Use another folder."
        )

    def file(self, part: int) -> Path:
        return self.path / "members" / f"part-{part:08d}.parquet"

    def write(self, part: int, table: pa.Table) -> None:
        # The numbers hardly compress, and trying would take as long as solving for them.
        with atomic(self.file(part)) as partial:
            pq.write_table(
                table,
                partial,
                compression="none",
                use_dictionary=False,
                write_statistics=False,
                write_page_checksum=True,
            )

    def read(self, part: int, columns: list[str] | None = None) -> pa.Table | None:
        """None if the part is missing or damaged."""
        try:
            with pq.ParquetFile(self.file(part), page_checksum_verification=True) as file:
                table = file.read(columns, use_threads=False)
                return table if len(table) == file.metadata.num_rows else None
        except (OSError, pa.ArrowException):
            return None

    def finished(self, part: int, columns: list[str] | None = None) -> pa.Table:
        table = self.read(part, columns)
        require(
            table is not None,
            f"The sweep in {self.path} is unfinished: {self.file(part).name} is missing or damaged. Run it again.",
        )
        return table

    def clear_leftovers(self, parts: range) -> None:
        """Remove what a killed run left half written, but nothing that another process is writing."""
        for file in self.path.glob("members/.part-*.partial"):
            if int(file.name.split(".")[1].removeprefix("part-")) in parts:
                file.unlink(missing_ok=True)

    def failures(self) -> int:
        return sum(failures_in(self.finished(part, ["ok"])) for part in range(self.settings()["parts"]))

    def sample(self, most: int) -> pa.Table:
        """Up to about `most` rows from all over the table, in bounded memory."""
        settings, rng, tables = self.settings(), np.random.default_rng(0), []
        parts = np.unique(np.linspace(0, settings["parts"] - 1, 200).round().astype(int))
        for table in (self.finished(part) for part in parts):
            tables.append(table.take(rng.permutation(len(table))[: max(1, most // len(parts))]))
        return pa.concat_tables(tables)


def failures_in(table: pa.Table) -> int:
    return len(table) - pc.sum(table["ok"]).as_py()
