"""What a user should know before trusting a fit, in plain words."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from follijax.conventions import SIZE
from follijax.data.cow import Cow
from follijax.data.scans import scans
from follijax.display import listed
from follijax.fitting.binding import FROM_SCANS, takes_events_from_scans
from follijax.fitting.bounds import ASSUMED_MATURITY, is_assumed
from follijax.fitting.coverage import LEFT_OUT
from follijax.fitting.estimates import Verdict
from follijax.fitting.likelihood import Readings, estimate_noise, row_terms, standard_deviation
from follijax.fitting.observations import Predicted
from follijax.fitting.problem import Problem
from follijax.fitting.search.multistart import SAME_OPTIMUM, UNDEFINED_ADVICE, SearchResult
from follijax.fitting.settings import Prior
from follijax.fitting.space import Vectors
from follijax.fitting.uncertainty.determination import indistinguishable
from follijax.models.base import inputs
from follijax.models.inputs import Doses
from follijax.solvers.identity import is_built_in_model
from follijax.solvers.odes.dependencies import TIME, TIME_SWITCH

POOR_FIT = "Poor fit of"
_UNEQUAL_NOISE = 2.0  # A gain in log-likelihood that even noise gives in at most one fit of 40.
# A gain per point. Below it, the noise differs too little between levels to spoil an interval.
_SLIGHT = 0.05
_CLEAR_GAP_MM = 1.0  # noise of 0.3 mm seldom swaps two follicles by more
_DOMINANT_SHARE = 0.9  # Of the largest diameter.
_REGRESSED_SHARE = 0.75  # A follicle under this share of a peak has clearly regressed.
_CLEAR_GROWTH = 1.5  # The last diameter over the first.
_ON_BOUND = 1e-4  # In coordinates.
_SOLVER_ERROR = 1e-4  # As a share of the largest value.
_NEGLIGIBLE_LOSSES = 30  # On noise-free data, ends this many negligible losses apart are equal.
_SAME_START = 1e-3  # As a share of the record's length.


def is_routine(warning: str) -> bool:
    """Nearly every fit of one wave leaves some parameters open.

    That must not drown what is really wrong.
    """
    return warning.startswith(("These data determine", "Some parameters trade off", LEFT_OUT))


def about_verdicts(verdicts: dict[str, Verdict]) -> Iterator[str]:
    for series, verdict in verdicts.items():
        if verdict.rating == "poor":
            yield f"{POOR_FIT} {series}: {verdict.cause}. Try {verdict.flags}."


def describe_prior(name: str, prior: Prior) -> str:
    kind, centre, spread = prior
    return f"{name} ~ {kind}({centre:g}, {spread:g})"


def about_determination(
    poor: list[str], trade_offs: list[tuple[str, str, float]], has_intervals: bool
) -> Iterator[str]:
    maturities = [name for name in poor if name.startswith("s0_")]
    if others := [name for name in poor if name not in maturities]:
        advice = "" if has_intervals else " --intervals profile shows the ranges."
        yield (
            f"These data determine {listed(others)} poorly: "
            f"very different values fit almost as well.{advice}"
        )
    if maturities:
        yield (
            f"These data cannot tell the initial maturities {listed(maturities)}. Maturity shows "
            "only in the fall of estradiol, and mostly that of the dominant follicle."
        )
    if trade_offs:
        pairs = listed((f"{a} against {b}" for a, b, _ in trade_offs), most=4)
        yield (
            f"Some parameters trade off, so that a change in one is made up by the other: {pairs}."
        )


def at_bounds(found: SearchResult) -> dict[str, list[int]]:
    """Return the free parameters that ended on their lower bound, and on their upper."""
    space = found.space
    position = space.coordinates(space.ratios(found.best.values))
    stuck = {}
    for side, bound in (("lower", space.lower), ("upper", space.upper)):
        is_there = np.isclose(position, space.coordinates(bound), rtol=0, atol=_ON_BOUND)
        stuck[side] = np.flatnonzero(space.free & is_there).tolist()
    return stuck


def is_noise_free(readings: Readings, predicted: np.ndarray) -> bool:
    """Return whether the residuals are so small that they may be the solver's own error."""
    largest_residual = np.abs(readings.residuals(predicted)).max()
    return bool(largest_residual < _SOLVER_ERROR * np.abs(readings.value).max())


def about_noise(series: str, kind: str, readings: Readings, predicted: np.ndarray) -> Iterator[str]:
    """Warn if the residuals contradict the kind of noise. The arrays have one axis, of rows."""
    readings = readings._replace(censored=np.zeros_like(readings.censored))

    def log_likelihood(kind: str) -> float:
        deviation = standard_deviation(estimate_noise(kind, readings, predicted), predicted)
        return -np.sum(row_terms(kind, readings, predicted, deviation).value)

    if kind == "combined" or is_noise_free(readings, predicted):
        return
    convincing = max(_UNEQUAL_NOISE, _SLIGHT * readings.measured.sum())
    if log_likelihood("combined") < log_likelihood(kind) + convincing:
        return
    if kind == "proportional":
        yield (
            f"The residuals of {series} are too large at low levels for proportional noise, "
            f"so those values dominate the fit. Give --noise {series}=combined."
        )
    else:
        yield (
            f"The residuals of {series} grow with its level, as they do when an assay has a "
            "constant CV. The fit assumes equal noise at all levels, so its errors and intervals "
            f"may be wrong. Give --noise {series}=combined, or noise={{{series!r}: 'combined'}} in "
            "Python."
        )


def about_time_origin(problem: Problem) -> Iterator[str]:
    """Warn if the first sample set day 0, though the model has its own idea of that day."""
    if problem.settings.from_day is not None or problem.start_day == 0:
        return
    if reason := _own_idea_of_day_0(problem):
        yield (
            f"The model's day 0 was taken to be day {problem.start_day:g}, that of the first "
            f"sample, but the model {reason}. If it counts from the sheet's day 0, the result is "
            "wrong. Give --from 0, or from_day=0 in Python, or whichever day is the model's day 0."
        )


def _own_idea_of_day_0(problem: Problem) -> str | None:
    """Return the strongest sign that the model's days are those of the sheet."""
    model = problem.model
    space = problem.space
    has_events = problem.dependencies.events & set(FROM_SCANS) and not takes_events_from_scans(
        model
    )
    has_own_inputs = any(not given.series for given in inputs(model).values())
    if has_events or has_own_inputs:
        return "has events or inputs on given days"
    if not is_built_in_model(model) and (reason := _days_in_equations(problem)):
        return reason
    for name in (*problem.settings.fix, *problem.settings.bounds):
        field = space.slots[name].field if name in space.slots else name
        if field.endswith("_day"):
            return "has days among its fixed values or bounds"
    return None


def _days_in_equations(problem: Problem) -> str | None:
    dependencies = problem.dependencies
    doses = [given for given in inputs(problem.model).values() if isinstance(given, Doses)]
    is_dosed_from_sheet = any(given.series for given in doses)
    has_own_doses = dependencies.has_doses and not is_dosed_from_sheet
    sources = dependencies.equations | dependencies.sources_of(problem.series)
    if dependencies.has_jump_days or has_own_doses or sources & {TIME, TIME_SWITCH}:
        return "names days in its equations"
    free = set(problem.space.free_fields())
    known = [name for name, start in dependencies.initial_values.items() if not start & free]
    if known and not is_dosed_from_sheet:
        return f"has a fixed initial value of {listed(known, 4)}"
    return None


def about_start_days(start_days: Iterable[float], span: float) -> Iterator[str]:
    """Warn if animals whose parameters are compared each got a different day 0."""
    start_days = list(start_days)
    first = min(start_days)
    last = max(start_days)
    if last - first > _SAME_START * span:
        yield (
            f"The animals' first samples fall on different days, from {first:g} to {last:g}, and "
            "each animal's model starts on her own first day. Initial values are then not "
            "comparable, and groups can seem to differ when they do not. Give --from, or from_day "
            "in Python, to start all on the same day."
        )


def about_search(problem: Problem, found: SearchResult) -> Iterator[str]:
    stage = found.stage
    space = found.space
    ends = found.ends
    for side, stuck in at_bounds(found).items():
        if names := listed(problem.space.names[k] for k in stuck):
            yield f"At the {side} bound: {names}. The bound sets such a value, and the data do not."
    # Where the best loss is next to nothing, others count as equal if they are small beside the
    # data.
    negligible = indistinguishable(problem, found)
    best_loss = ends.loss[0]
    same = best_loss * (1 + SAME_OPTIMUM)
    if best_loss < negligible:
        same += _NEGLIGIBLE_LOSSES * negligible
    if space.free.any() and np.sum(ends.loss <= same) == 1:
        yield (
            f"Only one start of {len(ends.loss)} reached the best {stage.name} fit, "
            "so a better one may exist. Try more --starts."
        )
    if found.best.undefined:
        yield (
            f"The derivatives of the {stage.name} fit are NaN at points next to its result, "
            f"so the search may have stopped short of the optimum. {UNDEFINED_ADVICE}"
        )
    if not found.best.converged:
        yield (
            f"The {stage.name} fit was still improving slowly when it stopped. "
            "Check the result with another --seed."
        )
    if problem.degrees_of_freedom(stage) == 0:
        yield (
            f"The {stage.name} fit has as many parameters as points, "
            "so its RMSD says nothing about the model."
        )
    fewest_points = min(map(problem.count, stage.series))
    if len(stage.series) > 1 and fewest_points <= space.free.sum():
        yield (
            "One series has no more points than the joint fit has parameters, "
            "and may be followed too closely."
        )


def about_data(problem: Problem, predicted: Predicted, dominant: int | None) -> Iterator[str]:
    """Warn of what the scans show and the fit does not."""
    if SIZE not in predicted:
        return
    cow = problem.cow
    yield from _about_crossings(cow, predicted[SIZE])
    if dominant is not None and cow.follicles:
        fewest, most = _dominant_in_data(cow)
        if not fewest <= dominant <= most:
            seen = f"at most {most}" if dominant > most else f"at least {fewest}"
            yield f"The fit predicts {dominant} dominant follicle(s), but the scans show {seen}."

    used = {(row.day, row.follicle) for row in problem.rows}
    unseen = [(row.day, row.follicle) for row in cow.measurements if row.below_limit]
    unused = sum(place not in used for place in unseen)
    if unused:
        yield (
            f"{unused} value(s) marked as not seen were left out, as they have no limit or their "
            "follicle was never measured. Give --detection-limit, or write the limit in the cell, "
            "as in <5."
        )

    earlier_rows = [row for scan in scans(cow)[:-1] for row in scan.values()]
    ovulates_early = any(row.ovulated for row in earlier_rows)
    if ovulates_early and "removal_day" not in problem.space.span:
        yield (
            "A follicle ovulated before the last scan, but in the model it goes on competing. "
            "End the wave with --to."
        )


def _about_crossings(cow: Cow, fitted: np.ndarray) -> Iterator[str]:
    # It is judged on the fitted curves, since a user's model may well let sizes cross.
    in_scans = _crossing(_sizes_by_scan(cow), _CLEAR_GAP_MM)
    in_fit = _crossing(np.where(fitted > 0, fitted, np.nan), 0)
    names = cow.follicles
    missed = [f"{names[first]} with {names[second]}" for first, second in sorted(in_scans - in_fit)]
    if missed:
        yield (
            f"Measured sizes cross ({listed(missed, most=4)}), and the fitted ones do not. "
            "Check that no follicles were mixed up."
        )


def _sizes_by_scan(cow: Cow) -> np.ndarray:
    follicles = cow.follicles
    examinations = scans(cow)
    sizes = np.full((len(examinations), len(follicles)), np.nan)
    for day, scan in enumerate(examinations):
        for column, name in enumerate(follicles):
            if name in scan and scan[name].is_measured:
                sizes[day, column] = scan[name].value
    return sizes


def _crossing(sizes: np.ndarray, gap: float) -> set[tuple[int, int]]:
    """The pairs of follicles of which each is ahead of the other at some time."""
    ahead = (sizes[:, :, None] - sizes[:, None, :] > gap).any(axis=0)
    pairs = itertools.combinations(range(sizes.shape[1]), 2)
    return {(i, j) for i, j in pairs if ahead[i, j] and ahead[j, i]}


def _dominant_in_data(cow: Cow) -> tuple[int, int]:
    """Return how many follicles are surely dominant, and how many may be.

    Those that end large and growing are dominant. Those that shrank or were lost are not.
    """
    by_scan = _sizes_by_scan(cow)
    largest = np.nanmax(by_scan)
    surely = 0
    possibly = 0
    for name, column in zip(cow.follicles, by_scan.T, strict=True):
        (seen,) = np.nonzero(np.isfinite(column))
        sizes = column[seen]
        last = sizes[-1]
        ovulated = any(row.ovulated for row in cow.measurements if row.follicle == name)
        has_grown = last >= _CLEAR_GROWTH * sizes[0]
        is_dominant = ovulated or (has_grown and last >= _DOMINANT_SHARE * largest)
        is_missed_twice = seen[-1] < len(by_scan) - 2
        is_lost = is_missed_twice and last < _REGRESSED_SHARE * largest
        has_regressed = last < _REGRESSED_SHARE * sizes.max()
        surely += bool(is_dominant)
        possibly += bool(is_dominant or not (is_lost or has_regressed))
    return surely, possibly


def assumptions(problem: Problem, values: Vectors) -> Iterator[str]:
    """Yield what the fit took for granted."""
    if is_assumed(problem.space).any():
        yield f"s(0) = {ASSUMED_MATURITY} x(0) was assumed, not fitted."
    if kept := _left_at_defaults(problem, values):
        yield f"Not fitted, and left at the model's value: {listed(kept)}."
    is_joint = [stage.name for stage in problem.stages] == ["joint"]
    if is_joint and not problem.settings.joint:
        yield "All series were fitted at once, since the hormones' parameters also move the sizes."
    if held := _held_by_declared_priors(problem):
        yield f"Weak priors hold {listed(held)} near typical values where the record says little."
    priors = problem.settings.priors
    given = [describe_prior(name, prior) for name, prior in priors.items() if prior]
    if given:
        yield f"Your priors count as data: {listed(given)}."
    if unseen := sum(row.below_limit for row in problem.rows):
        yield (
            f"{unseen} value(s) below the detection limit count in the fit, "
            "but not in the RMSD or R."
        )


def _left_at_defaults(problem: Problem, values: Vectors) -> list[str]:
    """What no fitted series depends on needs no mention."""
    space = problem.space
    fixed = problem.settings.fix
    felt = problem.dependencies.sources_of(problem.series)
    kept = []
    for index, (name, slot) in enumerate(space.slots.items()):
        matters = problem.real[index] and slot.field in felt and slot.field not in FROM_SCANS
        is_fixed = name in fixed or slot.field in fixed
        if matters and not (is_fixed or space.free[index] or space.relative[index]):
            kept.append(f"{name} = {values[index]:g}")
    return kept


def _held_by_declared_priors(problem: Problem) -> list[str]:
    space = problem.space
    given = problem.settings.priors
    fields = []
    for name in itertools.compress(space.names, space.has_prior):
        field = space.slots[name].field
        if name not in given and field not in given and field not in fields:
            fields.append(field)
    return fields
