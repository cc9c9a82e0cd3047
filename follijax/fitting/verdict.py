"""Whether a fit is good against the record's own scatter, and why a poor one is poor."""

import dataclasses
import math

import numpy as np
from jaxtyping import Float

from follijax.conventions import ESTRADIOL, MATURITY, SIZE
from follijax.data.scans import tracks
from follijax.data.scatter import SD_PER_MEDIAN_SIZE, scatter_about_neighbours
from follijax.data.waves import find_waves
from follijax.fitting.binding import takes_events_from_scans
from follijax.fitting.cautions import at_bounds
from follijax.fitting.estimates import Verdict
from follijax.fitting.likelihood import deviation_on_grid
from follijax.fitting.problem import Problem
from follijax.fitting.search.multistart import SearchResult
from follijax.fitting.space import MARGIN, TINY, Space

_FEWEST = 4  # degrees of freedom, and points with a neighbour on both sides
_CLEARLY_LARGER = 1.75  # than the scatter: a smaller misfit is of no concern, however significant
_FAR_LARGER = 3.0  # this needs no runs to be poor
IN_RUNS = "and come in long runs"
_RUNS_Z = -1.645  # too few runs, at 5%
# of the largest value: calipers and assays resolve no better
_FINEST_SIZE = 0.012
_FINEST_LEVEL = 0.05
_FILLED = 1.5  # An empty bin has the value 1, on the scale on which counts are fitted.
_SCATTER_Z = 1.6  # The scatter is itself an estimate, and may be this many errors too small.
_REGRESSED_SHARE = 0.85  # Of a follicle's largest diameter.
_MORE_STARTS = 4  # As a factor.
_UNITS_WITHOUT_BOUND = 4  # How far a bound is moved if the other one is infinite.


@dataclasses.dataclass(frozen=True)
class _Misses:
    """The measured points of one follicle or one hormone."""

    days: Float[np.ndarray, " point"]
    measured: Float[np.ndarray, " point"]
    residuals: Float[np.ndarray, " point"]
    weights: Float[np.ndarray, " point"]
    """The largest standard deviation of the noise, over that at each point."""


@dataclasses.dataclass(frozen=True)
class _Advice:
    """The likely cause of a poor fit, and what to try: on the command line, and in Python."""

    cause: str
    flags: str = "--model life-cycle"
    arguments: str = "model=fj.LifeCycle()"

    def verdict(self, evidence: str) -> Verdict:
        return Verdict("poor", evidence, self.cause, self.flags, self.arguments)


def verdicts_of(problem: Problem, found: SearchResult) -> dict[str, Verdict]:
    verdicts = {}
    for name in found.stage.series:
        verdict = (
            _of_histograms(problem, found) if name == MATURITY else _verdict(problem, found, name)
        )
        if found.best.undefined and verdict.rating == "good":
            evidence = f"{verdict.evidence} But the search met derivatives that are NaN."
            verdict = Verdict("unknown", evidence)
        verdicts[name] = verdict
    return verdicts


def _of_histograms(problem: Problem, found: SearchResult) -> Verdict:
    """The noise of counts is known, and is 1 on the scale on which they are fitted."""
    readings = problem.readings[MATURITY]
    predicted = found.best.predicted[MATURITY]
    is_filled = readings.measured & (np.maximum(readings.value, predicted) > _FILLED)
    residuals = (readings.value - predicted)[is_filled]
    ratio = math.sqrt(np.mean(residuals**2))
    evidence = f"The residuals are {ratio:.1f} times the noise of counting."
    if ratio <= _FAR_LARGER:
        return Verdict("good" if ratio <= _CLEARLY_LARGER else "unknown", evidence)
    cause = "the histograms have a shape that this model, from its initial density, cannot give"
    return _Advice(cause, "--free s0", "free=['s0']").verdict(evidence)


def _verdict(problem: Problem, found: SearchResult, series: str) -> Verdict:
    curves = _misses_of(problem, found, series)
    residuals = np.concatenate([curve.residuals * curve.weights for curve in curves])
    share_of_points = len(residuals) / problem.points(found.stage)
    freedom = share_of_points * problem.degrees_of_freedom(found.stage)
    of_data: list[float] = []
    of_residuals: list[float] = []
    for curve in curves:
        of_data.extend(scatter_about_neighbours(curve.days, curve.measured, curve.weights))
        of_residuals.extend(scatter_about_neighbours(curve.days, curve.residuals, curve.weights))
    if min(freedom, len(of_data)) < _FEWEST:
        return Verdict("unknown", "There are too few points to tell the misfit from the noise.")

    # Bends inflate the scatter of the data, and a misfit that of the residuals. The smaller is
    # nearer to the noise.
    scatter = min(_typical(np.array(of_data)), _typical(np.array(of_residuals)))
    largest = np.abs(np.concatenate([curve.measured for curve in curves])).max()
    finest = _FINEST_SIZE if series == SIZE else _FINEST_LEVEL
    scatter = max(scatter, finest * largest, TINY)
    ratio = math.sqrt(np.sum(residuals**2) / freedom) / scatter

    beyond_chance = math.exp(_SCATTER_Z / math.sqrt(len(of_data)))
    in_runs = _runs_z(curves) < _RUNS_Z
    evidence = f"The residuals are {ratio:.1f} times the record's own scatter"
    evidence += f", {IN_RUNS}." if in_runs else "."
    if ratio > max(_CLEARLY_LARGER, beyond_chance) and (in_runs or ratio > _FAR_LARGER):
        return _advice(problem, found, series).verdict(evidence)
    return Verdict("good" if ratio <= _CLEARLY_LARGER else "unknown", evidence)


def _misses_of(problem: Problem, found: SearchResult, series: str) -> list[_Misses]:
    readings = problem.readings[series]
    predicted = found.best.predicted[series]
    residuals = readings.value - predicted
    deviation = deviation_on_grid(found.best.noise[series], predicted)
    weights = deviation[readings.measured].max() / deviation
    curves = []
    for column, seen in enumerate(readings.measured.T):
        curve = _Misses(
            days=problem.days[seen],
            measured=readings.value[seen, column],
            residuals=residuals[seen, column],
            weights=weights[seen, column],
        )
        curves.append(curve)
    return curves


def _typical(bumps: Float[np.ndarray, " inner"]) -> float:
    """Return their root mean square. A sharp peak is no noise, so none counts for over 3 SD."""
    sizes = np.abs(bumps)
    deviation = SD_PER_MEDIAN_SIZE * np.median(sizes)
    capped = np.minimum(sizes, 3 * deviation)
    return math.sqrt(np.mean(capped**2))


def _runs_z(curves: list[_Misses]) -> float:
    """Neighbouring residuals of pure noise differ in sign half of the time.

    This is the shortfall, as a z score.
    """
    changes = np.concatenate([np.diff(curve.residuals > 0) for curve in curves])
    expected = len(changes) / 2
    deviation = math.sqrt(len(changes) / 4)
    return float((changes.sum() - expected) / deviation)


def _advice(problem: Problem, found: SearchResult, series: str) -> _Advice:
    """Unless it names other flags, the advice is to try the life-cycle model."""
    starts = _MORE_STARTS * problem.settings.starts
    more_starts = f"--starts {starts}", f"starts={starts}"
    has_one_wave = not takes_events_from_scans(problem.model)
    if has_one_wave and series in (SIZE, ESTRADIOL) and (cause := _beyond_one_wave(problem)):
        return _Advice(cause)
    if wider := _wider_bound(problem, found):
        return wider
    if has_one_wave and series == ESTRADIOL:
        return _Advice(
            "estradiol has a shape that this model cannot give, such as a rise before ovulation"
        )
    if series != SIZE:
        return _Advice(f"{series} has a shape that this model does not follow", *more_starts)
    if has_one_wave:
        return _Advice("the follicles grow or shrink in a way that this model cannot follow")
    cause = "follicles were mixed up between scans, or the search missed the best fit"
    return _Advice(cause, *more_starts)


def _beyond_one_wave(problem: Problem) -> str | None:
    waves = find_waves(problem.cow)
    if len(waves) > 1:
        return f"the record has {len(waves)} waves, and this model has one"
    track = tracks(problem.cow)[waves[0].dominant] if waves else None
    if track and track.sizes[-1] < _REGRESSED_SHARE * max(track.sizes):
        return f"the dominant follicle {waves[0].dominant} regresses, and in this model it cannot"
    return None


def _wider_bound(problem: Problem, found: SearchResult) -> _Advice | None:
    """Return a bound that holds the fit back, and that the model's domain leaves room to move."""
    for side, indices in at_bounds(found).items():
        for index in indices:
            ends = None if found.space.relative[index] else _widened(found.space, index, side)
            if ends:
                name = problem.space.names[index]
                low, high = ends
                return _Advice(
                    cause=f"{name} is at its {side} bound",
                    flags=f"--bounds {name}={low:.4g}:{high:.4g}",
                    arguments=f"bounds={{{name!r}: ({low:.4g}, {high:.4g})}}",
                )
    return None


def _widened(space: Space, index: int, side: str) -> list[float] | None:
    """Return bounds that are twice as wide, unless the domain leaves under 1% more."""
    spec = space.spec(index)
    low = space.lower[index]
    high = space.upper[index]
    width = high - low
    if math.isinf(width):
        width = _UNITS_WITHOUT_BOUND * space.unit[index]
    if side == "lower":
        low = max(spec.lower, low - width)
    else:
        high = min(spec.upper, high + width)
    gains_below = low < space.lower[index] - width / 100
    gains_above = high > space.upper[index] + width / 100
    if not (gains_below or gains_above):
        return None

    # An end that is only the search's margin from 0 is shown as 0.
    nearly_zero = 10 * MARGIN * width
    zero = max(spec.lower, 0)
    return [end if abs(end) > nearly_zero else zero for end in (low, high)]
