"""The result of pooling a herd, and `population.json`. docs/formats.md describes the file."""

import dataclasses
import html
import json
import os
from pathlib import Path
from typing import TYPE_CHECKING

from follijax.display import printable
from follijax.files import Document, finite_json, read_document, write_text
from follijax.fitting.wording import aligned, number, p_text, significant, wrapped
from follijax.study.pooling.inference import PopulationRow
from follijax.study.pooling.predictive import CheckRow

if TYPE_CHECKING:
    import pandas as pd

FORMAT = 1


@dataclasses.dataclass(frozen=True, repr=False)
class PoolResult:
    """What a herd says as a whole. Print it, or take `table()` and `cow_table()`."""

    rows: list[PopulationRow]
    standard_errors: dict[str, float]
    """Of the typical values."""
    noise: dict[str, float]
    """The standard deviation of each series' measurements."""
    cows: dict[str, dict[str, float]]
    """Each cow's own parameters, given the herd."""
    animals: int
    shared: list[str]
    converged: bool
    warnings: list[str]
    predictive_check: list[CheckRow]
    provenance: Document
    """The model, the settings and the versions."""

    def table(self) -> "pd.DataFrame":
        """As in `population.csv`: typical values, spreads between cows, and each group's ratio to the reference."""
        import pandas as pd

        return pd.DataFrame(self.rows, columns=PopulationRow._fields)

    def cow_table(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame.from_dict(self.cows, orient="index").rename_axis("cow")

    def cells(self) -> list[list[str]]:
        """The table in rounded numbers, with its heading."""
        table = [["parameter", "term", "group", "value", "95% interval", "adjusted p"]]
        for row in self.rows:
            value, lower, upper = (number(own) for own in (row.value, row.lower, row.upper))
            term = "shared" if row.term == "typical" and row.parameter in self.shared else row.term
            table.append([row.parameter, term, row.group or "", value, f"{lower} to {upper}", p_text(row.p)])
        return table

    def findings(self) -> list[str]:
        ratios = [row for row in self.rows if row.term == "ratio"]
        differing = ", ".join(f"{row.parameter} in {row.group} (× {row.value:.3g})" for row in ratios if row.p < 0.05)
        noise = ", ".join(f"{name} {significant(value, 2)}" for name, value in self.noise.items())
        lines = [f"Pooled fit of {self.animals} animals. Noise: {noise}."]
        if ratios and self.converged:
            lines.append(f"Differs from the reference at 5%, after adjustment: {differing or 'no parameter'}.")
        return lines

    def __repr__(self) -> str:
        opening = wrapped([*self.findings(), *(f"Warning: {text}" for text in self.warnings)])
        return printable("\n".join([*opening, *aligned(self.cells())]))

    def _repr_html_(self) -> str:
        opening = "".join(f"<p>{html.escape(text)}</p>" for text in (*self.findings(), *self.warnings))
        return opening + self.table().to_html(index=False, na_rep="", float_format="{:.3g}".format)


def save_pool(result: PoolResult, path: str | os.PathLike[str]) -> None:
    """Write everything in the result to a JSON file, atomically."""
    write_text(Path(path), json.dumps(finite_json({"format": FORMAT} | vars(result)), indent=1, allow_nan=False) + "\n")


def load_pool(path: str | os.PathLike[str]) -> PoolResult:
    def numbers(row: Document, *texts: str) -> Document:
        """JSON holds what is not finite as text."""
        return {
            name: float(value) if isinstance(value, str) and name not in texts else value for name, value in row.items()
        }

    with read_document(Path(path), FORMAT, "population.json") as document:
        content = {field.name: document[field.name] for field in dataclasses.fields(PoolResult)}
        content["rows"] = [PopulationRow(**numbers(row, "parameter", "term", "group")) for row in document["rows"]]
        content["predictive_check"] = [CheckRow(**numbers(row, "series")) for row in document["predictive_check"]]
        content["cows"] = {label: numbers(own) for label, own in document["cows"].items()}
        return PoolResult(**content)
