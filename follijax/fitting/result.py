"""The result of a fit, and its description for the terminal and the report."""

import dataclasses
import html
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

from follijax.conventions import ESTRADIOL, SIZE
from follijax.data.cow import Cow
from follijax.display import aligned, html_table, justified, printable, significant, wrapped
from follijax.fitting.cautions import POOR_FIT, is_routine
from follijax.fitting.estimates import Bootstrap, Interval, Noise, Profile, Score, Verdict
from follijax.fitting.settings import NOISE_KINDS, Settings
from follijax.models.base import Model, slots, specs

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FitResult:
    """The result of `fit`. Print it to see the verdicts, the parameters and the warnings.

    Attributes:
        cow: the record that was fitted.
        model: the fitted model. Its day 0 is the animal's `start_day`.
        follicles: the follicles' names. The K-th has the parameters `x0_K` and `s0_K`.
        start_day: the first day that was fitted.
        size: the `rmsd`, Pearson's `r` and the number `n` of the diameters, if they were fitted.
        estradiol: the same for estradiol.
        aicc: Akaike's corrected criterion. On the same data, the lower value marks the better
            model.
        dominant_follicles: how many the model predicts, if it has a formula for that.
        standard_errors: of every free parameter, from the Jacobian. They mislead for a poorly
            determined one.
        poorly_determined: the parameters that the data say little about.
        trade_offs: pairs of such parameters, with their correlation.
        intervals: the 95% intervals, if they were asked for.
        profiles: the profile likelihood of each parameter, with `intervals="profile"`.
        bootstrap: the bands and events, with `intervals="bootstrap"`.
        start_losses: for each stage, the sorted losses of the starts that did not fail.
        warnings: what may be wrong with the fit.
        assumptions: what was taken for granted.
        settings: the options of the fit.
        versions: those of follijax and its libraries.
        scores: the `rmsd`, `r` and `n` of every series.
        verdicts: each series' rating, with the evidence and the advice.
        noise: the estimated noise of each series, corrected for the number of parameters.
        fingerprint: a digest of the problem, by which a resumed run recognises its own fits.

    Examples:
        >>> result = fj.fit(fj.read("simulated-cow")["simulated-cow"])
        >>> result.size.rmsd < 0.5, "xi" in result.parameters
        (True, True)
    """

    cow: Cow
    model: Model
    follicles: tuple[str, ...]
    start_day: float
    size: Score | None
    estradiol: Score | None
    aicc: float | None
    dominant_follicles: int | None
    standard_errors: dict[str, float]
    poorly_determined: tuple[str, ...]
    trade_offs: tuple[tuple[str, str, float], ...]
    intervals: dict[str, Interval]
    profiles: dict[str, Profile]
    bootstrap: Bootstrap | None
    start_losses: dict[str, list[float]]
    warnings: tuple[str, ...]
    assumptions: tuple[str, ...]
    settings: Settings
    versions: dict[str, str]
    scores: dict[str, Score] = dataclasses.field(default_factory=dict)
    verdicts: dict[str, Verdict] = dataclasses.field(default_factory=dict)
    noise: dict[str, Noise] = dataclasses.field(default_factory=dict)
    fingerprint: str | None = None

    def rating(self, series: str) -> str:
        """Return "good", "poor" or "unknown" for a series. One that was not fitted is unknown."""
        return self.verdicts[series].rating if series in self.verdicts else "unknown"

    def is_poor(self, series: str) -> bool:
        """Return whether errors that rest on this series are meaningless.

        Hormones rest on the sizes too.
        """
        return "poor" in (self.rating(series), self.rating(SIZE))

    def cautions(self) -> list[str]:
        """Return the warnings that need attention: no verdicts, and none that most fits have."""
        return [
            text for text in self.warnings if not (is_routine(text) or text.startswith(POOR_FIT))
        ]

    @property
    def parameters(self) -> dict[str, float]:
        """The value of every parameter, by name."""
        return self.model.parameters()

    @property
    def last_day(self) -> float:
        """The cow's day of the last observation."""
        days = [row.day for row in self.cow.measurements]
        days += [histogram.day for histogram in self.cow.histograms]
        for name in self.scores:
            days += [row.day for row in self.cow.series.get(name, ())]
        return max(filter(self.settings.spans, days))

    def table(self) -> "pd.DataFrame":
        """Return a row for each parameter.

        An interval's end is infinite if it is open, and NaN if there is none.
        """
        import pandas as pd

        rows = []
        values = self.parameters
        declared = specs(self.model)
        for name, (field, follicle) in slots(self.model).items():
            lower, upper = self.intervals.get(name, (math.nan, math.nan))
            row = {
                "parameter": name,
                "follicle": None if follicle is None else self.follicles[follicle],
                "value": values[name],
                "standard_error": self.standard_errors.get(name, math.nan),
                "lower": -math.inf if lower is None else lower,
                "upper": math.inf if upper is None else upper,
                "units": declared[field].units,
                "status": status(self, name, field),
                "meaning": declared[field].meaning,
            }
            rows.append(row)
        return pd.DataFrame(rows).set_index("parameter")

    def __repr__(self) -> str:
        return printable(describe(self))

    def _repr_html_(self) -> str:
        def each(tag: str, texts: list[str]) -> str:
            return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

        lines = each("li", [*findings(self), *remarks(self)])
        return f"{each('p', opening(self))}{html_table(parameter_table(self))}<ul>{lines}</ul>"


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


def span(interval: Interval) -> str:
    ends = [end for end in interval if end is not None]
    digits = 3
    if len(ends) == 2 and ends[0] != ends[1]:
        # A narrow interval needs more digits to tell its ends apart.
        lower, upper = ends
        narrowness = max(abs(lower), abs(upper)) / abs(upper - lower)
        digits = min(max(digits, 2 + math.floor(math.log10(narrowness))), 8)
    return " to ".join("open" if end is None else significant(end, digits) for end in interval)


def title_of(series: str) -> str:
    if series == SIZE:
        return "Diameters"
    is_abbreviation = len(series) <= 3
    return series.upper() if is_abbreviation else series.capitalize()


def units_of(result: FitResult, series: str) -> str:
    return {SIZE: "mm", ESTRADIOL: "pg/ml", **result.cow.units}.get(series, "")


def describe_noise(noise: Noise) -> str:
    parts = {
        "additive": significant(noise.additive, 2),
        "proportional": f"{significant(100 * noise.proportional, 2)}%",
    }
    return parts.get(noise.kind) or " and ".join(parts.values())


def status(result: FitResult, name: str, field: str) -> str:
    if name not in result.standard_errors:
        return "fixed" if {name, field} & set(result.settings.fix) else "not fitted"
    has_one_stage = len(result.start_losses) == 1
    own_series = specs(result.model)[field].fit or ESTRADIOL
    rests_on = result.scores if has_one_stage else [own_series]
    if any(map(result.is_poor, rests_on)):
        return "poor fit"
    return "poorly determined" if name in result.poorly_determined else "fitted"


def parameter_rows(result: FitResult) -> list[ParameterRow]:
    """Return the free and the fixed parameters.

    Those that merely keep a default are among the assumptions.
    """
    rows = []
    values = result.parameters
    declared = specs(result.model)
    for name, (field, follicle) in slots(result.model).items():
        remark = status(result, name, field)
        if remark == "not fitted":
            continue
        row = ParameterRow(
            name=name if follicle is None else f"{name} ({result.follicles[follicle]})",
            value=_shown_value(values[name], result.standard_errors.get(name, 0), remark, field),
            uncertainty=_shown_uncertainty(result, name, remark),
            units=declared[field].units,
            remark="" if remark == "fitted" else remark,
            meaning=declared[field].meaning,
        )
        rows.append(row)
    return rows


def _shown_value(value: float, error: float, remark: str, field: str) -> str:
    """Show no more digits than the data support."""
    if remark == "fitted":
        return justified(value, error)
    if remark == "fixed":
        return f"{value:g}"
    if field == "s0":
        return "?"
    digits = 2 if 10 <= value < 100 else 1  # A diameter of 16 mm is not "about 20".
    return f"~{significant(value, digits)}"


def _shown_uncertainty(result: FitResult, name: str, remark: str) -> str:
    if remark == "poor fit":  # It would only say how precisely the wrong curve is placed.
        return ""
    if name in result.intervals:
        return span(result.intervals[name])
    if remark == "fitted":
        return f"± {significant(result.standard_errors[name], 1)}"
    return ""


def uncertainty_heading(result: FitResult) -> str:
    if result.settings.intervals:
        return "95% interval"
    return "std. error or 95% interval" if result.intervals else "std. error"


def findings(result: FitResult) -> list[str]:
    lines = [_score_line(result, series) for series in result.scores]
    if result.aicc is not None:
        lines.append(f"AICc: {result.aicc:.1f}")
    if result.dominant_follicles is not None:
        lines.append(f"Dominant follicles predicted: {result.dominant_follicles}")
    if result.bootstrap:
        lines += _bootstrap_lines(result.bootstrap)
    return lines


def _score_line(result: FitResult, series: str) -> str:
    score = result.scores[series]
    rmsd = f"{significant(score.rmsd, 4)} {units_of(result, series)}".strip()
    correlation = "" if score.r is None else f", R = {score.r:.4f}"
    line = f"{title_of(series)}: RMSD {rmsd}{correlation}, {score.n} points"
    noise = result.noise.get(series)
    if noise and noise.kind in NOISE_KINDS:
        return f"{line}; {noise.kind} noise of {describe_noise(noise)}"
    return line


def _bootstrap_lines(bootstrap: Bootstrap) -> list[str]:
    lines = []
    probabilities = enumerate(bootstrap.dominant_probabilities)
    shares = ", ".join(f"{count}: {share:.1%}" for count, share in probabilities if share)
    if shares:
        lines.append(f"Share of refits with each number of dominant follicles: {shares}")
    for name, value in bootstrap.events.items():
        shown = "not within the observed days" if value is None else significant(value, 3)
        lines.append(f"{_EVENTS[name]}: {shown} (95%: {span(bootstrap.event_intervals[name])})")
    return lines


def verdict_lines(result: FitResult, command: Callable[[str], str] | None = None) -> list[str]:
    """Return the verdicts, poor ones first.

    `command` turns flags into advice, which is otherwise for Python.
    """
    lines = []
    poor_first = sorted(result.verdicts.items(), key=lambda item: item[1].rating != "poor")
    for series, verdict in poor_first:
        rating = "cannot judge the" if verdict.rating == "unknown" else verdict.rating
        line = f"{title_of(series)}: {rating} fit. {verdict.evidence}"
        if verdict.rating == "poor":
            attempt = command(verdict.flags) if command else f"fj.fit(cow, {verdict.arguments})"
            line += f" Likely cause: {verdict.cause}. Do not rely on these numbers. Try:\n{attempt}"
        lines.append(line)
    return lines


def opening(result: FitResult, command: Callable[[str], str] | None = None) -> list[str]:
    return [
        f"Fit of {result.cow.label}, from day {result.start_day:.4g}",
        *verdict_lines(result, command),
    ]


def parameter_table(result: FitResult) -> list[ParameterRow]:
    heading = ParameterRow(
        "parameter", "value", uncertainty_heading(result), "units", "", "meaning"
    )
    return [heading, *parameter_rows(result)]


def notes(result: FitResult) -> list[str]:
    return [*filter(is_routine, result.warnings), *result.assumptions]


def remarks(result: FitResult) -> list[str]:
    warnings = [f"Warning: {text}" for text in result.cautions()]
    return warnings + [f"Note: {text}" for text in notes(result)]


def describe(
    result: FitResult, command: Callable[[str], str] | None = None, measures: Sequence[str] = ()
) -> str:
    """Return the whole fit for a terminal. The parameters' meanings are too wide for that."""
    rows = parameter_table(result)
    table = [[row.name, row.value, row.uncertainty, row.units, row.remark] for row in rows]
    lines = wrapped(opening(result, command))
    lines += [*measures, *aligned(table), *findings(result), *wrapped(remarks(result))]
    return "\n".join(lines)
