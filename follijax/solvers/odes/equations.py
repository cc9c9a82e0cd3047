"""Any model as the smallest system of ODEs that gives its sizes, maturities and levels."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from follijax.conventions import SIZE, series_name
from follijax.errors import require
from follijax.models.base import Model, OdeModel, with_fields
from follijax.models.follicles import FollicleModel
from follijax.models.initial import panels_of
from follijax.models.levels import levels_at_start, variable_rates_of
from follijax.models.state import LOG_EMPTY, Instant
from follijax.solvers.odes.hierarchy import CLOSURE_ORDER, Moments, closes, moment_rates, moments_from_sums, moments_of

Curves = dict[str, Float[Array, "..."]]
"""Quantities by name: one number each, or one per follicle."""
Readout = Callable[[Model, Instant, Moments], Curves]


def start_of(model: Model) -> Moments:
    levels = levels_at_start(model)
    if not isinstance(model, FollicleModel):
        return Moments(None, None, (), levels)  # type: ignore[arg-type]
    y = moments_from_sums(model.x0, model.s0, levels)
    # Taken from x0 alone, so that the wiring sees that sizes do not depend on s0.
    y = y._replace(log_x=jnp.where(model.x0 > 0, jnp.log(jnp.where(model.x0 > 0, model.x0, 1)), LOG_EMPTY))
    if closes(model):
        return y
    unit_sized = with_fields(model, {"x0": jnp.ones_like(model.x0), "s0": jnp.exp(y.log_s_bar)})
    parcels = panels_of(unit_sized, None).parcels(None, CLOSURE_ORDER)
    return y._replace(central=moments_of(*parcels, CLOSURE_ORDER, levels).central)


def rates_of(model: Model, now: Instant, y: Moments) -> Moments:
    if isinstance(model, OdeModel):
        return y._replace(levels=variable_rates_of(model, now.t, y.levels))
    assert isinstance(model, FollicleModel)
    return moment_rates(model, now, y)


def curves_of(model: Model, now: Instant, y: Moments) -> Curves:
    """x, s and the levels."""
    if not isinstance(model, FollicleModel):
        return y.levels
    return {"x": y.state(now).x, "s": y.state(now).s} | y.levels


def series_of(model: Model, now: Instant, y: Moments) -> Curves:
    """What can be observed, under the names of the series."""
    if isinstance(model, OdeModel):
        sizes, stated = {}, model.observables(now.t, y.levels)
    else:
        assert isinstance(model, FollicleModel)
        sizes, stated = {SIZE: y.state(now).x}, model.observables(now.t, y.state(now))
    series = {series_name(name): jnp.asarray(value, float) for name, value in stated.items()}
    require(len(series) == len(stated), f"Two of {', '.join(stated)} name the same series.")
    require(not any(value.ndim for value in series.values()), "Each of the observables is one number.")
    return series | sizes


def curves_and_series_of(model: Model, now: Instant, y: Moments) -> Curves:
    return curves_of(model, now, y) | series_of(model, now, y)
