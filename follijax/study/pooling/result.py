"""The result of pooling a herd, and `population.json`. docs/formats.md describes the file."""

import dataclasses
import json
import os
from pathlib import Path
from typing import TYPE_CHECKING

from follijax.display import (
    aligned,
    html_paragraphs,
    html_table,
    number,
    p_text,
    printable,
    wrapped,
)
from follijax.files import Document, finite_json, read_document, write_text
from follijax.fitting.estimates import Noise
from follijax.fitting.result import describe_noise
from follijax.study.journal import SIGNIFICANT
from follijax.study.pooling.inference import Correlation, PopulationRow
from follijax.study.pooling.predictive import CheckRow

if TYPE_CHECKING:
    import pandas as pd

FORMAT = 2
_ADDED_IN_FORMAT_2: Document = {
    "correlations": [],
    "signed_rows": [],
    "noise_models": {},
    "method": [],
}


@dataclasses.dataclass(frozen=True, repr=False)
class PoolResult:
    """The result of `pool`. Print it, or take `table()` and `cow_table()`.

    Attributes:
        rows: the typical values, the spreads between animals, and the effects of groups and
            covariates.
        standard_errors: those of the typical values.
        noise: each series' standard deviation. It is the CV of proportional noise, and the additive
            part of combined noise.
        cows: each animal's own parameters, given the herd.
        animals: how many animals were pooled.
        shared: the parameters that have no random effect.
        converged: whether the estimates can be used.
        warnings: what may be wrong with them.
        predictive_check: the percentiles that `plot_predictive_check` draws.
        provenance: the model, the settings and the versions.
        correlations: those of the random effects, if they may be correlated.
        signed_rows: for parameters that may be negative, each group's difference and the SD between
            animals.
        noise_models: each series' kind of noise, with both of its parts.
        method: the method, the random effects and the priors, in sentences.

    Examples:
        >>> first_week = fj.Herd(cow.between(0, 7) for cow in fj.read("simulated-study").values())
        >>> fj.pool(first_week, by_group=["gamma"], effects="independent").cow_table().shape[0]
        16
    """

    rows: list[PopulationRow]
    standard_errors: dict[str, float]
    noise: dict[str, float]
    cows: dict[str, dict[str, float]]
    animals: int
    shared: list[str]
    converged: bool
    warnings: list[str]
    predictive_check: list[CheckRow]
    provenance: Document
    correlations: list[Correlation] = dataclasses.field(default_factory=list)
    signed_rows: list[PopulationRow] = dataclasses.field(default_factory=list)
    noise_models: dict[str, Noise] = dataclasses.field(default_factory=dict)
    method: list[str] = dataclasses.field(default_factory=list)

    def table(self) -> "pd.DataFrame":
        """Return the typical values, the spreads and the effects, as in `population.csv`."""
        import pandas as pd

        return pd.DataFrame(self.rows, columns=PopulationRow._fields)

    def cow_table(self) -> "pd.DataFrame":
        """Return each animal's own parameters, given the herd."""
        import pandas as pd

        return pd.DataFrame.from_dict(self.cows, orient="index").rename_axis("cow")

    def cells(self) -> list[list[str]]:
        """Return the table in rounded numbers, with its heading."""
        table = [["parameter", "term", "group or covariate", "value", "95% interval", "adjusted p"]]
        order = list(dict.fromkeys(row.parameter for row in self.rows))
        rows = sorted([*self.rows, *self.signed_rows], key=lambda row: order.index(row.parameter))
        for row in rows:
            is_shared = row.term == "typical" and row.parameter in self.shared
            term = "shared" if is_shared else row.term
            interval = f"{number(row.lower)} to {number(row.upper)}"
            group = row.group or ""
            table.append([row.parameter, term, group, number(row.value), interval, p_text(row.p)])
        return table

    def correlation_cells(self) -> list[list[str]]:
        """Return the lower triangle of the correlations.

        A star marks those whose 95% interval excludes 0.
        """
        pairs = [(pair.parameter, pair.other) for pair in self.correlations]
        names = list(dict.fromkeys(name for pair in pairs for name in pair))
        cells = {}
        for pair in self.correlations:
            star = "*" if pair.lower * pair.upper > 0 else ""
            cells[pair.parameter, pair.other] = f"{pair.value:.2f}{star}"
        rows = []
        for second in names[1:]:
            rows.append([second, *(cells.get((first, second), "") for first in names[:-1])])
        return [["correlation", *names[:-1]], *rows] if rows else []

    def findings(self) -> list[str]:
        # The first format held only one number for each series.
        additive = {name: Noise("additive", value, 0) for name, value in self.noise.items()}
        models = self.noise_models or additive
        noise = [f"{name} {describe_noise(parts)} ({parts.kind})" for name, parts in models.items()]
        lines = [f"Pooled fit of {self.animals} animals. Noise: {', '.join(noise)}."]
        if not self.converged:
            return lines

        ratios = [row for row in self.rows if row.term == "ratio"]
        if ratios:
            differing = [self._difference(row) for row in ratios if row.p < SIGNIFICANT]
            named = ", ".join(differing) or "no parameter"
            lines.append(f"Differs from the reference at 5%, after adjustment: {named}.")
        covariates = [row for row in self.rows if row.term in ("factor", "slope")]
        if covariates:
            acting = [
                f"{row.group} on {row.parameter}" for row in covariates if row.p < SIGNIFICANT
            ]
            named = ", ".join(acting) or "none"
            lines.append(f"Covariates with an effect at 5%, after adjustment: {named}.")
        return lines

    def _difference(self, ratio: PopulationRow) -> str:
        """A parameter that may be negative is better described by a difference than a ratio."""
        effect = f"× {ratio.value:.3g}"
        for row in self.signed_rows:
            if (row.parameter, row.group) == (ratio.parameter, ratio.group):
                effect = f"{row.value:+.3g}"
        return f"{ratio.parameter} in {ratio.group} ({effect})"

    def __repr__(self) -> str:
        lines = wrapped([*self.findings(), *(f"Warning: {text}" for text in self.warnings)])
        lines += aligned(self.cells())
        lines += aligned(self.correlation_cells())
        if self.method:
            lines += wrapped([f"Method: {' '.join(self.method)}"])
        return printable("\n".join(lines))

    def _repr_html_(self) -> str:
        opening = html_paragraphs([*self.findings(), *self.warnings])
        tables = [html_table(cells) for cells in (self.cells(), self.correlation_cells()) if cells]
        return opening + "".join(tables) + html_paragraphs(self.method)


def save_pool(result: PoolResult, path: str | os.PathLike[str]) -> None:
    """Write a whole pooled fit to a JSON file. The file is written whole or not at all.

    Args:
        result: the result of `pool`.
        path: the file, whose folder is made if it is missing.

    Raises:
        OSError: if the file cannot be written.

    Examples:
        >>> first_week = fj.Herd(cow.between(0, 7) for cow in fj.read("simulated-study").values())
        >>> pooled = fj.pool(first_week, by_group=["gamma"], effects="independent")
        >>> fj.save_pool(pooled, "population.json")
        >>> fj.load_pool("population.json").animals
        16
    """
    document = finite_json({"format": FORMAT} | vars(result))
    write_text(Path(path), json.dumps(document, indent=1, allow_nan=False) + "\n")


def load_pool(path: str | os.PathLike[str]) -> PoolResult:
    """Open a `population.json` of this or any earlier release.

    Args:
        path: the file.

    Returns:
        The `PoolResult`.

    Raises:
        InputError: if the file is missing, damaged or too new.

    Examples:
        >>> fj.load_pool("missing.json")
        Traceback (most recent call last):
        follijax.errors.InputError: Cannot read missing.json: No such file or directory.
    """
    with read_document(Path(path), FORMAT, "population.json") as document:
        if document["format"] == 1:
            document = document | _ADDED_IN_FORMAT_2
        content = {field.name: document[field.name] for field in dataclasses.fields(PoolResult)}
        for key in ("rows", "signed_rows"):
            content[key] = _rows(PopulationRow, content[key], ("parameter", "term", "group"))
        content["correlations"] = _rows(
            Correlation, content["correlations"], ("parameter", "other")
        )
        content["predictive_check"] = _rows(CheckRow, content["predictive_check"], ("series",))
        content["noise_models"] = {
            name: Noise(**parts) for name, parts in content["noise_models"].items()
        }
        content["cows"] = {label: _with_numbers(own) for label, own in content["cows"].items()}
        return PoolResult(**content)


def _rows(kind: type, stored: list[Document], texts: tuple[str, ...]) -> list:
    return [kind(**_with_numbers(row, texts)) for row in stored]


def _with_numbers(row: Document, texts: tuple[str, ...] = ()) -> Document:
    """JSON holds what is not finite as text. Only the fields `texts` are text themselves."""
    restored = dict(row)
    for name, value in row.items():
        if isinstance(value, str) and name not in texts:
            restored[name] = float(value)
    return restored
