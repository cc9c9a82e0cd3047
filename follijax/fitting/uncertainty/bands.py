"""From the refits of a bootstrap to bands around the curves, and intervals for the days of events."""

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
    follicles = len(problem.follicles)
    days = np.linspace(0, problem.days[-1], _BAND_DAYS)
    members = np.vstack([fitted, refits])

    request = Request(
        days, np.float64(1e-7), cells=problem.settings.cells, solver=problem.settings.solver
    )

    def solve(first: int) -> _Course:
        block = members[np.minimum(np.arange(first, first + _CURVES_AT_ONCE), len(members) - 1)]
        return jax.device_get(
            _courses(problem.model_at(fitted), problem.space.fields_of(block, follicles), request)
        )

    blocks = list(in_parallel(solve, range(0, len(members), _CURVES_AT_ONCE)))
    best = jax.tree.map(lambda by_refit: by_refit[0], blocks[0])
    again = jax.tree.map(lambda *parts: np.concatenate(parts)[1 : len(members)], *blocks)
    # Maturity shows only through the hormones.
    shown = {"x"} if problem.series == (SIZE,) else {"x", "s"}
    shown |= {name for name in best.curves if series_name(name) in problem.series}
    events = [
        name for name in best.events if ESTRADIOL in problem.series or not name.startswith(E2)
    ]
    shift = {name: problem.start_day if name.endswith("_day") else 0 for name in events}
    if again.dominant is None:
        counts = []
    else:
        counts = np.bincount(again.dominant, minlength=follicles + 1).tolist()
    bands = {}
    for name, curves in again.curves.items():
        if name in shown:
            bands[name] = Band(*np.nanpercentile(curves, PERCENTILES, axis=0).tolist())
    event_intervals = {}
    for name in events:
        # Some refits may be infinite, so the percentiles are not interpolated.
        ends = np.nanpercentile(again.events[name], PERCENTILES, method="inverted_cdf")
        event_intervals[name] = Interval(*map(_finite, ends + shift[name]))
    return Bootstrap(
        refits=len(refits),
        failed=failed,
        days=(days + problem.start_day).tolist(),
        bands=bands,
        events={name: _finite(best.events[name] + shift[name]) for name in events},
        event_intervals=event_intervals,
        dominant_probabilities=[count / len(refits) for count in counts],
    )


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
