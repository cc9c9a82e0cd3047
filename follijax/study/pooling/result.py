"""The result of pooling a herd, and `population.json`. docs/formats.md describes the file."""

import dataclasses
import html
import json
import os
from pathlib import Path
from typing import TYPE_CHECKING

from follijax.display import aligned, html_table, number, p_text, printable, wrapped
from follijax.files import Document, finite_json, read_document, write_text
from follijax.fitting.estimates import Noise
from follijax.fitting.result import describe_noise
from follijax.study.pooling.inference import Correlation, PopulationRow
from follijax.study.pooling.predictive import CheckRow

if TYPE_CHECKING:
    import pandas as pd

FORMAT = 2


@dataclasses.dataclass(frozen=True, repr=False)
class PoolResult:
    """The result of `pool`. Print it, or take `table()` and `cow_table()`.

    Attributes:
        rows: the typical values, the spreads between animals, and the effects of groups and covariates.
        standard_errors: those of the typical values.
        noise: each series' standard deviation. It is the CV of proportional noise, and the additive part of
            combined noise.
        cows: each animal's own parameters, given the herd.
        animals: how many animals were pooled.
        shared: the parameters that have no random effect.
        converged: whether the estimates can be used.
        warnings: what may be wrong with them.
        predictive_check: the percentiles that `plot_predictive_check` draws.
        provenance: the model, the settings and the versions.
        correlations: those of the random effects, if they may be correlated.
        signed_rows: for parameters that may be negative, each group's difference and the SD between animals.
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
        """Return the typical values, the spreads, and the effects of groups and covariates, as in `population.csv`."""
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
        for row in sorted(
            [*self.rows, *self.signed_rows], key=lambda row: order.index(row.parameter)
        ):
            value = number(row.value)
            lower = number(row.lower)
            upper = number(row.upper)
            term = "shared" if row.term == "typical" and row.parameter in self.shared else row.term
            table.append(
                [row.parameter, term, row.group or "", value, f"{lower} to {upper}", p_text(row.p)]
            )
        return table

    def correlation_cells(self) -> list[list[str]]:
        """Return the lower triangle of the correlations. A star marks those whose 95% interval excludes 0."""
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
        models = self.noise_models or {
            name: Noise("additive", value, 0) for name, value in self.noise.items()
        }
        noise = ", ".join(
            f"{name} {describe_noise(series_noise)} ({series_noise.kind})"
            for name, series_noise in models.items()
        )
        lines = [f"Pooled fit of {self.animals} animals. Noise: {noise}."]
        effects = {
            (row.parameter, row.group): f"× {row.value:.3g}"
            for row in self.rows
            if row.term == "ratio"
        }
        effects |= {(row.parameter, row.group): f"{row.value:+.3g}" for row in self.signed_rows}
        if self.converged and (ratios := [row for row in self.rows if row.term == "ratio"]):
            differing = (
                f"{r.parameter} in {r.group} ({effects[r.parameter, r.group]})"
                for r in ratios
                if r.p < 0.05
            )
            lines.append(
                f"Differs from the reference at 5%, after adjustment: {', '.join(differing) or 'no parameter'}."
            )
        covariates = [row for row in self.rows if row.term in ("factor", "slope")]
        if self.converged and covariates:
            acting = (f"{row.group} on {row.parameter}" for row in covariates if row.p < 0.05)
            lines.append(
                f"Covariates with an effect at 5%, after adjustment: {', '.join(acting) or 'none'}."
            )
        return lines

    def __repr__(self) -> str:
        opening = wrapped([*self.findings(), *(f"Warning: {text}" for text in self.warnings)])
        method = wrapped([f"Method: {' '.join(self.method)}"] if self.method else [])
        return printable(
            "\n".join(
                [*opening, *aligned(self.cells()), *aligned(self.correlation_cells()), *method]
            )
        )

    def _repr_html_(self) -> str:
        def paragraphs(texts: list[str]) -> str:
            return "".join(f"<p>{html.escape(text)}</p>" for text in texts)

        tables = "".join(
            html_table(cells) for cells in (self.cells(), self.correlation_cells()) if cells
        )
        return paragraphs([*self.findings(), *self.warnings]) + tables + paragraphs(self.method)


def save_pool(result: PoolResult, path: str | os.PathLike[str]) -> None:
    """Write a whole pooled fit to a JSON file. The file is written whole or not at all.

    Args:
        result: the result of `pool`.
        path: the file, whose folder is made if it is missing.

    Raises:
        OSError: if the file cannot be written.

    Examples:
        >>> first_week = fj.Herd(cow.between(0, 7) for cow in fj.read("simulated-study").values())
        >>> fj.save_pool(fj.pool(first_week, by_group=["gamma"], effects="independent"), "population.json")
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

    def numbers(row: Document, *texts: str) -> Document:
        """JSON holds what is not finite as text."""
        restored = dict(row)
        for name, value in row.items():
            if isinstance(value, str) and name not in texts:
                restored[name] = float(value)
        return restored

    with read_document(Path(path), FORMAT, "population.json") as document:
        if document["format"] == 1:
            document = document | {
                "correlations": [],
                "signed_rows": [],
                "noise_models": {},
                "method": [],
            }
        content = {field.name: document[field.name] for field in dataclasses.fields(PoolResult)}
        for key in ("rows", "signed_rows"):
            content[key] = [
                PopulationRow(**numbers(row, "parameter", "term", "group")) for row in document[key]
            ]
        content["correlations"] = [
            Correlation(**numbers(row, "parameter", "other")) for row in content["correlations"]
        ]
        content["noise_models"] = {
            name: Noise(**parts) for name, parts in document["noise_models"].items()
        }
        content["predictive_check"] = [
            CheckRow(**numbers(row, "series")) for row in document["predictive_check"]
        ]
        content["cows"] = {
            label: numbers(parameters) for label, parameters in document["cows"].items()
        }
        return PoolResult(**content)
