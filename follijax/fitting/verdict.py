"""Whether a fit is good, judged against the record's own scatter; and for a poor one, the likely cause."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from follijax.conventions import ESTRADIOL, MATURITY, SIZE
from follijax.data.scans import tracks
from follijax.data.scatter import scatter_about_neighbours
from follijax.data.waves import find_waves
from follijax.fitting.cautions import at_bounds
from follijax.fitting.estimates import Verdict
from follijax.fitting.likelihood import as_rows, standard_deviation
from follijax.fitting.problem import Problem
from follijax.fitting.search.multistart import SearchResult

_FEWEST = 4  # degrees of freedom, and points with a neighbour on both sides
_CLEARLY_LARGER = 1.75  # than the scatter: a smaller misfit is of no concern, however significant
_FAR_LARGER = 3.0  # this needs no runs to be poor
IN_RUNS = "and come in long runs"
_RUNS_Z = -1.645  # too few runs, at 5%
# of the largest value: calipers and assays resolve no better
_FINEST_SIZE = 0.012
_FINEST_LEVEL = 0.05


class _Misses(NamedTuple):
    """Of one follicle or one hormone."""

    days: Float[np.ndarray, " point"]
    measured: Float[np.ndarray, " point"]
    residuals: Float[np.ndarray, " point"]
    weights: Float[np.ndarray, " point"]
    """The largest standard deviation of the noise, over that at each point."""


class _Advice(NamedTuple):
    cause: str
    flags: str
    arguments: str


def verdicts_of(problem: Problem, found: SearchResult) -> dict[str, Verdict]:
    verdicts = {}
    for name in found.stage.series:
        verdict = (_of_histograms if name == MATURITY else _verdict)(problem, found, name)
        if found.best.undefined and verdict.rating == "good":
            verdict = Verdict(
                "unknown", f"{verdict.evidence} But the search met derivatives that are NaN."
            )
        verdicts[name] = verdict
    return verdicts


def _of_histograms(problem: Problem, found: SearchResult, series: str) -> Verdict:
    """The noise of counts is known, and is 1 on the scale on which they are fitted. An empty bin has the value 1."""
    readings = problem.readings[series]
    value = readings.value
    measured = readings.measured
    predicted = found.best.predicted[series]
    is_filled = measured & (np.maximum(value, predicted) > 1.5)
    residuals = (value - predicted)[is_filled]
    ratio = math.sqrt(np.mean(residuals**2))
    evidence = f"The residuals are {ratio:.1f} times the noise of counting."
    if ratio <= _FAR_LARGER:
        return Verdict("good" if ratio <= _CLEARLY_LARGER else "unknown", evidence)
    cause = "the histograms have a shape that this model, from its initial density, cannot give"
    return Verdict("poor", evidence, cause, "--free s0", "free=['s0']")


def _verdict(problem: Problem, found: SearchResult, series: str) -> Verdict:
    readings = problem.readings[series]
    value = readings.value
    measured = readings.measured
    predicted = found.best.predicted[series]
    deviation = standard_deviation(found.best.noise[series], as_rows(predicted)).reshape(
        value.shape
    )
    weights = deviation[measured].max() / deviation
    curves = []
    by_column = zip(value.T, predicted.T, measured.T, weights.T, strict=True)
    for observed, fitted, seen, weight in by_column:
        misses = observed - fitted
        curves.append(_Misses(problem.days[seen], observed[seen], misses[seen], weight[seen]))
    residuals = np.concatenate([curve.residuals * curve.weights for curve in curves])
    freedom = problem.degrees_of_freedom(found.stage) * len(residuals) / problem.points(found.stage)
    # Bends inflate the scatter of the data, and a misfit that of the residuals. The smaller is nearer to the noise.
    of_data: list[float] = []
    of_residuals: list[float] = []
    for curve in curves:
        of_data.extend(scatter_about_neighbours(curve.days, curve.measured, curve.weights))
        of_residuals.extend(scatter_about_neighbours(curve.days, curve.residuals, curve.weights))
    if min(freedom, len(of_data)) < _FEWEST:
        return Verdict("unknown", "There are too few points to tell the misfit from the noise.")
    finest = _FINEST_SIZE if series == SIZE else _FINEST_LEVEL
    floor = finest * np.abs(value[measured]).max()
    scatter = min(_typical(np.array(of_data)), _typical(np.array(of_residuals)))
    scatter = max(scatter, floor, 1e-300)
    ratio = math.sqrt(np.sum(residuals**2) / freedom) / scatter
    runs = _runs_z(curves)
    beyond_chance = math.exp(1.6 / math.sqrt(len(of_data)))  # The scatter is itself an estimate.
    in_runs = runs < _RUNS_Z
    evidence = f"The residuals are {ratio:.1f} times the record's own scatter"
    evidence += f", {IN_RUNS}." if in_runs else "."
    if ratio > max(_CLEARLY_LARGER, beyond_chance) and (in_runs or ratio > _FAR_LARGER):
        return Verdict("poor", evidence, *_advice(problem, found, series))
    return Verdict("good" if ratio <= _CLEARLY_LARGER else "unknown", evidence)


def _typical(bumps: Float[np.ndarray, " inner"]) -> float:
    """Their root mean square, with none counting for more than three times the typical: a sharp peak is no noise."""
    sizes = np.abs(bumps)
    deviation = 1.48 * np.median(sizes)  # As for normal noise.
    return math.sqrt(np.mean(np.minimum(sizes, 3 * deviation) ** 2))


def _runs_z(curves: list[_Misses]) -> float:
    """Neighbouring residuals of pure noise differ in sign half of the time. This is the shortfall, as a z score."""
    changes = np.concatenate([np.diff(curve.residuals > 0) for curve in curves])
    expected = len(changes) / 2
    deviation = math.sqrt(len(changes) / 4)
    return float((changes.sum() - expected) / deviation)


def _advice(problem: Problem, found: SearchResult, series: str) -> _Advice:
    life_cycle = "--model life-cycle", "model=fj.LifeCycle()"
    more_starts = f"--starts {4 * problem.settings.starts}", f"starts={4 * problem.settings.starts}"
    follows_cycles = getattr(problem.model, "takes_events_from_scans", False)
    if not follows_cycles and series in (SIZE, ESTRADIOL) and (cause := _beyond_one_wave(problem)):
        return _Advice(cause, *life_cycle)
    if wider := _wider_bound(problem, found):
        return wider
    if series == ESTRADIOL and not follows_cycles:
        return _Advice(
            "estradiol has a shape that this model cannot give, such as a rise before ovulation",
            *life_cycle,
        )
    if series != SIZE:
        return _Advice(f"{series} has a shape that this model does not follow", *more_starts)
    if not follows_cycles:
        return _Advice(
            "the follicles grow or shrink in a way that this model cannot follow", *life_cycle
        )
    return _Advice(
        "follicles were mixed up between scans, or the search missed the best fit", *more_starts
    )


def _beyond_one_wave(problem: Problem) -> str | None:
    waves = find_waves(problem.cow)
    if len(waves) > 1:
        return f"the record has {len(waves)} waves, and this model has one"
    track = tracks(problem.cow)[waves[0].dominant] if waves else None
    if track and track.sizes[-1] < 0.85 * max(track.sizes):
        return f"the dominant follicle {waves[0].dominant} regresses, and in this model it cannot"
    return None


def _wider_bound(problem: Problem, found: SearchResult) -> _Advice | None:
    """Return a bound that holds the fit back, and that the model's domain leaves room to move."""
    space = found.space
    stuck = [(side, k) for side, indices in at_bounds(found).items() for k in indices]
    for side, k in stuck:
        if space.relative[k]:
            continue
        name = problem.space.names[k]
        spec = problem.space.spec(k)
        low = space.lower[k]
        high = space.upper[k]
        width = high - low
        if math.isinf(width):
            width = 4 * space.unit[k]
        if side == "lower":
            low = max(spec.lower, low - width)
        else:
            high = min(spec.upper, high + width)
        if low < space.lower[k] - width / 100 or high > space.upper[k] + width / 100:
            ends = [
                f"{end if abs(end) > 1e-5 * width else max(spec.lower, 0):.4g}"
                for end in (low, high)
            ]
            return _Advice(
                f"{name} is at its {side} bound",
                f"--bounds {name}={':'.join(ends)}",
                f"bounds={{{name!r}: ({', '.join(ends)})}}",
            )
    return None
