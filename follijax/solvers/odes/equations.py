"""Any model as the smallest system of ODEs that gives its sizes, maturities and levels."""

import collections
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from follijax.conventions import SIZE, series_name
from follijax.models.base import Model, with_fields
from follijax.models.initial import panels_of
from follijax.models.ode_variables import levels_at_start, variable_rates_of
from follijax.models.state import LOG_EMPTY, PRESENT, Instant, Levels, State
from follijax.solvers.odes.hierarchy import (
    CLOSURE_ORDER,
    Moments,
    closes,
    moment_rates,
    moments_from_sums,
    moments_of,
    together,
)

Curves = dict[str, Float[Array, "..."]]
"""Quantities by name: one number each, or one per follicle."""
Readout = Callable[[Model, Instant, Moments], Curves]


def start_of(model: Any) -> Moments:
    levels = levels_at_start(model)
    if not model.structured_by:
        no_follicles: Any = None
        return Moments(no_follicles, no_follicles, (), levels)
    y = moments_from_sums(model.x0, model.s0, levels)
    # Taken from x0 alone, so that the analysis of dependencies sees that sizes do not depend on s0.
    has_cells = model.x0 > 0
    log_x0 = jnp.log(jnp.where(has_cells, model.x0, 1))
    y = y._replace(log_x=jnp.where(has_cells, log_x0, LOG_EMPTY))
    if closes(model):
        return y

    # The shape of the density does not depend on its mass, which is 0 in an empty follicle.
    unit_sized = with_fields(model, {"x0": jnp.ones_like(model.x0), "s0": jnp.exp(y.log_s_bar)})
    m, mass = panels_of(unit_sized, None).parcels(None, CLOSURE_ORDER)
    return y._replace(central=moments_of(m, mass, CLOSURE_ORDER, levels).central)


def rates_of(model: Any, now: Instant, y: Moments) -> Moments:
    if model.structured_by:
        return moment_rates(model, now, y)
    return y._replace(levels=variable_rates_of(model, now.t, y.levels))


def view_of(now: Instant, y: tuple[Moments, Levels]) -> State | Levels:
    """Return a state that is held `apart`, as the model's own equations get it."""
    return together(y).view(now)


def curves_of(model: Model, now: Instant, y: Moments) -> Curves:
    """Return x, s and the levels."""
    sizes = {"x": y.state(now).x, "s": y.state(now).s} if model.structured_by else {}
    return sizes | {name: level for name, level in y.levels.items() if name != PRESENT}


def series_of(model: Any, now: Instant, y: Moments) -> Curves:
    """Return what can be observed, under the names of the series.

    A vector's entries are NAME_1, NAME_2, …
    """
    stated: Curves = {}
    for name, given in model.observables(now.t, y.view(now)).items():
        value = jnp.asarray(given, float)
        if value.ndim:
            stated |= {f"{name}_{k}": entry for k, entry in enumerate(value, 1)}
        else:
            stated[name] = value
    # Where names differ only in case, none of them is compared with a series, unless it is spelt
    # exactly so.
    names = collections.Counter(map(series_name, stated))
    series = {}
    for name, value in stated.items():
        is_unique = names[series_name(name)] == 1
        series[series_name(name) if is_unique else name] = value
    if model.structured_by:
        series[SIZE] = y.state(now).x
    return series


def curves_and_series_of(model: Model, now: Instant, y: Moments) -> Curves:
    return curves_of(model, now, y) | series_of(model, now, y)
