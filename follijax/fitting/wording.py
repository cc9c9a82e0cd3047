"""A fit in words and in rounded numbers, for the terminal and the report alike."""

import math
import textwrap
from collections.abc import Callable, Sequence
from typing import NamedTuple

from follijax.conventions import ESTRADIOL, SIZE
from follijax.fitting.cautions import POOR_FIT, is_routine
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
    meaning: str


def significant(value: float, digits: int) -> str:
    rounded = float(f"{value:.{digits - 1}e}")
    if not rounded or not 1e-4 <= abs(rounded) < 1e5:
        return f"{rounded:.{digits - 1}e}" if rounded else "0"
    return f"{rounded:.{max(0, digits - 1 - math.floor(math.log10(abs(rounded))))}f}"


def number(value: float, digits: int = 3) -> str:
    return significant(value, digits) if math.isfinite(value) else "" if math.isnan(value) else "open"


def p_text(p: float) -> str:
    return "" if math.isnan(p) else "< 0.001" if p < 0.001 else f"{p:.3f}"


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
    if name not in result.standard_errors:
        return "fixed" if {name, field} & set(result.settings.fix) else "not fitted"
    rests_on = result.scores if len(result.start_losses) == 1 else [specs(result.model)[field].fit or ESTRADIOL]
    if any(map(result.is_poor, rests_on)):
        return "poor fit"
    return "poorly determined" if name in result.poorly_determined else "fitted"


def parameter_rows(result: Fitted) -> list[ParameterRow]:
    """The free and the fixed parameters. Those that merely keep a default are among the assumptions."""
    rows, values, declared = [], result.parameters, specs(result.model)
    for name, (field, follicle) in slots(result.model).items():
        value, remark = values[name], status(result, name, field)
        interval = span(result.intervals[name]) if name in result.intervals else ""
        if remark == "fitted":
            error = result.standard_errors[name]
            shown, interval, remark = justified(value, error), interval or f"± {significant(error, 1)}", ""
        elif remark == "fixed":
            shown = f"{value:g}"
        else:  # the errors of a poor fit would only say how precisely the wrong curve is placed
            shown = "?" if field == "s0" else f"~{significant(value, 2 if 10 <= value < 100 else 1)}"
            interval = "" if remark == "poor fit" else interval
        if remark != "not fitted":
            label = name if follicle is None else f"{name} ({result.follicles[follicle]})"
            rows.append(ParameterRow(label, shown, interval, declared[field].units, remark, declared[field].meaning))
    return rows


def uncertainty_heading(result: Fitted) -> str:
    if result.settings.intervals:
        return "95% interval"
    return "std. error or 95% interval" if result.intervals else "std. error"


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


def verdict_lines(result: Fitted, command: Callable[[str], str] | None = None) -> list[str]:
    """The poor ones first. `command` turns flags into the command to try; without it, the advice is for Python."""
    lines = []
    for series, verdict in sorted(result.verdicts.items(), key=lambda item: item[1].rating != "poor"):
        rating = "cannot judge the" if verdict.rating == "unknown" else verdict.rating
        line = f"{title_of(series)}: {rating} fit. {verdict.evidence}"
        if verdict.rating == "poor":
            attempt = command(verdict.flags) if command else f"fj.fit(cow, {verdict.arguments})"
            line += f" Likely cause: {verdict.cause}. Do not rely on these numbers. Try:\n{attempt}"
        lines.append(line)
    return lines


def opening(result: Fitted, command: Callable[[str], str] | None = None) -> list[str]:
    return [f"Fit of {result.cow.label}, from day {result.start_day:.4g}", *verdict_lines(result, command)]


def parameter_table(result: Fitted) -> list[ParameterRow]:
    heading = ParameterRow("parameter", "value", uncertainty_heading(result), "units", "", "meaning")
    return [heading, *parameter_rows(result)]


def real_warnings(result: Fitted) -> list[str]:
    """Apart from the verdicts, which stand first anyway."""
    return [text for text in result.warnings if not (is_routine(text) or text.startswith(POOR_FIT))]


def notes(result: Fitted) -> list[str]:
    return [*filter(is_routine, result.warnings), *result.assumptions]


def remarks(result: Fitted) -> list[str]:
    return [*(f"Warning: {text}" for text in real_warnings(result)), *(f"Note: {text}" for text in notes(result))]


def describe(result: Fitted, command: Callable[[str], str] | None = None, measures: Sequence[str] = ()) -> str:
    table = aligned([row[:-1] for row in parameter_table(result)])  # the meanings are too wide for a terminal
    return "\n".join(
        [*wrapped(opening(result, command)), *measures, *table, *findings(result), *wrapped(remarks(result))]
    )


def wrapped(texts: Sequence[str]) -> list[str]:
    """What follows a line break is a command, and stays whole."""
    parts = (text.partition("\n") for text in texts)
    return [
        textwrap.fill(text, 100, subsequent_indent="  ", break_on_hyphens=False) + f"\n    {command}" * bool(command)
        for text, _, command in parts
    ]


def aligned(table: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
