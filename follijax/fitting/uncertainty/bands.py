"""From a bootstrap's refits to bands around the curves, and intervals for days of events."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from follijax.conventions import E2, ESTRADIOL, SIZE, series_name
from follijax.fitting.estimates import Band, Bootstrap, Interval
from follijax.fitting.problem import Problem
from follijax.fitting.space import Vectors
from follijax.models.arrays import Scalar
from follijax.models.base import Fields, Model, follicle_count, with_fields
from follijax.models.ode_variables import level_names
from follijax.runtime.compiling import compiled
from follijax.runtime.devices import in_parallel
from follijax.solvers.curves import peak_of, solve_curves
from follijax.solvers.odes.equations import Curves
from follijax.solvers.request import Request

PERCENTILES = (2.5, 97.5)
_BAND_DAYS = 121
_CURVES_AT_ONCE = 50
_TOLERANCE = 1e-7


class _Course(NamedTuple):
    curves: Curves
    events: dict[str, Scalar]
    dominant: Int[Array, ""] | None


@compiled
def _courses(model: Model, fields: Fields, request: Request) -> _Course:
    days = request.days

    def within_wave(curve: Float[Array, " day"]) -> Float[Array, "2"]:
        """The peak's day and height; infinite for a curve that is still rising."""
        is_rising = jnp.argmax(curve) == len(days) - 1
        return jnp.where(is_rising, jnp.inf, jnp.stack(peak_of(days, curve)))

    def one(fields: Fields) -> _Course:
        member = with_fields(model, fields)
        events = {}
        curves, _ = solve_curves(member, request)
        of_follicles = ("x", "s") if model.structured_by else ()
        curves = {name: curves[name] for name in of_follicles + level_names(model)}
        if follicle_count(model) > 1:  # the largest two part when the second stops growing
            second = jnp.argsort(curves["x"][-1])[-2]
            events["deviation_day"], _ = within_wave(curves["x"][:, second])
        if E2 in curves and curves[E2].ndim == 1:
            events["e2_peak_day"], events["e2_peak"] = within_wave(curves[E2])
        return _Course(curves, events, getattr(member, "dominant_follicles", lambda: None)())

    return jax.vmap(one)(fields)


def summarise(problem: Problem, fitted: Vectors, refits: Vectors, failed: int) -> Bootstrap:
    days = np.linspace(0, problem.days[-1], _BAND_DAYS)
    courses = _solved(problem, np.vstack([fitted, refits]), days)
    best = jax.tree.map(lambda by_member: by_member[0], courses)
    again = jax.tree.map(lambda by_member: by_member[1:], courses)

    bands = {}
    for name, curves in again.curves.items():
        if _is_informed(problem, name):
            lower, upper = np.nanpercentile(curves, PERCENTILES, axis=0).tolist()
            bands[name] = Band(lower, upper)

    events = {}
    event_intervals = {}
    for name, value in best.events.items():
        if name.startswith(E2) and ESTRADIOL not in problem.series:
            continue
        shift = problem.start_day if name.endswith("_day") else 0
        # Some refits may be infinite, so the percentiles are not interpolated.
        lower, upper = np.nanpercentile(again.events[name], PERCENTILES, method="inverted_cdf")
        events[name] = _finite(value + shift)
        event_intervals[name] = Interval(_finite(lower + shift), _finite(upper + shift))

    counts = []
    if again.dominant is not None:
        counts = np.bincount(again.dominant, minlength=len(problem.follicles) + 1).tolist()
    return Bootstrap(
        refits=len(refits),
        failed=failed,
        days=(days + problem.start_day).tolist(),
        bands=bands,
        events=events,
        event_intervals=event_intervals,
        dominant_probabilities=[count / len(refits) for count in counts],
    )


def _solved(problem: Problem, members: Vectors, days: np.ndarray) -> _Course:
    settings = problem.settings
    request = Request(days, np.float64(_TOLERANCE), cells=settings.cells, solver=settings.solver)
    model = problem.model_at(members[0])

    def solve_block(first: int) -> _Course:
        # The last block is filled with repeats.
        places = np.minimum(np.arange(first, first + _CURVES_AT_ONCE), len(members) - 1)
        fields = problem.space.fields_of(members[places], len(problem.follicles))
        return jax.device_get(_courses(model, fields, request))

    blocks = in_parallel(solve_block, range(0, len(members), _CURVES_AT_ONCE))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(members)], *blocks)


def _is_informed(problem: Problem, curve: str) -> bool:
    """Return whether the data say anything about a curve. Maturity shows only in the hormones."""
    if curve == "s" and problem.series != (SIZE,):
        return True
    return curve == "x" or series_name(curve) in problem.series


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
