"""The result of a fit, as users meet it."""

import html
from typing import TYPE_CHECKING

from follijax.display import printable
from follijax.fitting import wording
from follijax.fitting.fitted import Fitted
from follijax.models.base import slots, specs

if TYPE_CHECKING:
    import pandas as pd


class FitResult(Fitted):
    """Day 0 of `model` is `start_day` of the cow. Follicle K of the model is `follicles[K - 1]`.

    Print it for a table with warnings. docs/formats.md lists its fields.
    """

    def table(self) -> "pd.DataFrame":
        """A row per parameter. The ends of an interval are infinite where it is open, and NaN where there is none."""
        import pandas as pd

        rows, values, declared = [], self.parameters, specs(self.model)
        for name, (field, follicle) in slots(self.model).items():
            lower, upper = self.intervals.get(name, (float("nan"),) * 2)
            rows.append(
                {
                    "parameter": name,
                    "follicle": None if follicle is None else self.follicles[follicle],
                    "value": values[name],
                    "standard_error": self.standard_errors.get(name, float("nan")),
                    "lower": -float("inf") if lower is None else lower,
                    "upper": float("inf") if upper is None else upper,
                    "units": declared[field].units,
                    "status": wording.status(self, name, field),
                    "meaning": declared[field].meaning,
                }
            )
        return pd.DataFrame(rows).set_index("parameter")

    def __repr__(self) -> str:
        return printable(wording.describe(self))

    def _repr_html_(self) -> str:
        def each(tag: str, texts: "list[str] | wording.ParameterRow") -> str:
            return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

        header, *rows = wording.parameter_table(self)
        table = "".join(f"<tr>{cells}</tr>" for cells in (each("th", header), *(each("td", row) for row in rows)))
        lines = [*wording.findings(self), *wording.remarks(self)]
        return f"{each('p', wording.opening(self))}<table>{table}</table><ul>{each('li', lines)}</ul>"
