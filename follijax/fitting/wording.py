"""A fit in words and in rounded numbers, for the terminal and the report alike."""

import math
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

from follijax.conventions import ESTRADIOL, SIZE
from follijax.fitting.estimates import Interval
from follijax.fitting.fitted import Fitted
from follijax.models.base import slots, specs

_EVENTS = {
    "deviation_day": "Day on which the largest two follicles part",
    "e2_peak_day": "Day of the estradiol peak",
    "e2_peak": "Height of the estradiol peak (pg/ml)",
}


class ParameterRow(NamedTuple):
    name: str
    value: str
    uncertainty: str
    units: str
    remark: str


def significant(value: float, digits: int) -> str:
    rounded = float(f"{value:.{digits - 1}e}")
    if not rounded or not 1e-4 <= abs(rounded) < 1e5:
        return f"{rounded:.{digits - 1}e}" if rounded else "0"
    return f"{rounded:.{max(0, digits - 1 - math.floor(math.log10(abs(rounded))))}f}"


def justified(value: float, error: float) -> str:
    """Down to the first digit of the error."""
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 1 if value and error else 1
    return significant(value, min(max(digits, 1), 8))


def span(interval: Interval) -> str:
    ends = [end for end in interval if end is not None]
    width = abs(ends[1] - ends[0]) if len(ends) == 2 else 0
    digits = max(3, 2 + math.floor(math.log10(max(map(abs, ends)) / width))) if width else 3
    return " to ".join("open" if end is None else significant(end, min(digits, 8)) for end in interval)


def title_of(series: str) -> str:
    return "Diameters" if series == SIZE else series.upper() if len(series) <= 3 else series.capitalize()


def units_of(result: Fitted, series: str) -> str:
    return {SIZE: "mm", ESTRADIOL: "pg/ml", **result.cow.units}.get(series, "")


def status(result: Fitted, name: str, field: str) -> str:
    if name in result.standard_errors:
        return "poorly determined" if name in result.poorly_determined else "fitted"
    return "fixed" if {name, field} & set(result.settings.fix) else "not fitted"


def parameter_rows(result: Fitted) -> list[ParameterRow]:
    """The free and the fixed parameters. Those that merely keep a default are among the assumptions."""
    rows, values, declared = [], result.parameters, specs(result.model)
    for name, (field, follicle) in slots(result.model).items():
        label = name if follicle is None else f"{name} ({result.follicles[follicle]})"
        value, units, error = values[name], declared[field].units, result.standard_errors.get(name)
        interval = span(result.intervals[name]) if name in result.intervals else ""
        if status(result, name, field) == "fixed":
            rows.append(ParameterRow(label, f"{value:g}", "", units, "fixed"))
        elif name in result.poorly_determined:
            shown = "?" if field == "s0" else f"~{significant(value, 2 if 10 <= value < 100 else 1)}"
            rows.append(ParameterRow(label, shown, interval, units, "poorly determined"))
        elif error is not None:
            rows.append(
                ParameterRow(label, justified(value, error), interval or f"± {significant(error, 1)}", units, "")
            )
    return rows


def uncertainty_heading(result: Fitted) -> str:
    return (
        "95% interval"
        if result.settings.intervals
        else "std. error or 95% interval"
        if result.intervals
        else "std. error"
    )


def findings(result: Fitted) -> list[str]:
    lines = []
    for name, score in result.scores.items():
        rmsd = f"{significant(score.rmsd, 4)} {units_of(result, name)}".strip()
        correlation = "" if score.r is None else f", R = {score.r:.4f}"
        lines.append(f"{title_of(name)}: RMSD {rmsd}{correlation}, {score.n} points")
    if result.aicc is not None:
        lines.append(f"AICc: {result.aicc:.1f}")
    if result.dominant_follicles is not None:
        lines.append(f"Dominant follicles predicted: {result.dominant_follicles}")
    if boot := result.bootstrap:
        if shares := [f"{count}: {share:.1%}" for count, share in enumerate(boot.dominant_probabilities) if share]:
            lines.append(f"Share of refits with each number of dominant follicles: {', '.join(shares)}")
        for name, value in boot.events.items():
            shown = "not within the observed days" if value is None else significant(value, 3)
            lines.append(f"{_EVENTS[name]}: {shown} (95%: {span(boot.event_intervals[name])})")
    return lines


def opening(result: Fitted) -> list[str]:
    return [f"Fit of {result.cow.label}, from day {result.start_day:.4g}"]


def parameter_table(result: Fitted) -> list[ParameterRow]:
    return [ParameterRow("parameter", "value", uncertainty_heading(result), "units", ""), *parameter_rows(result)]


def remarks(result: Fitted) -> list[str]:
    return [*(f"Warning: {text}" for text in result.warnings), *(f"Note: {text}" for text in result.assumptions)]


def describe(result: Fitted) -> str:
    def wrapped(texts: list[str]) -> list[str]:
        return [textwrap.fill(text, 100, subsequent_indent="  ", break_on_hyphens=False) for text in texts]

    return "\n".join(
        [*wrapped(opening(result)), *aligned(parameter_table(result)), *findings(result), *wrapped(remarks(result))]
    )


def aligned(table: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
