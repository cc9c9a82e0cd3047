"""The levels of any model: a follicle model's hormones, or the variables of a plain ODE."""

from collections.abc import Mapping

import jax.numpy as jnp
from jaxtyping import ArrayLike

from follijax.errors import require
from follijax.models.arrays import Scalar
from follijax.models.base import Model, OdeModel
from follijax.models.follicles import FollicleModel, all_hormone_rates, all_initial_hormones
from follijax.models.state import PRESENT, Levels, State

_RESERVED = {"day", "days", "x", "s", "s_bar", "size", "variance", "lost", "density", "ok"}


def level_names(model: Model) -> tuple[str, ...]:
    """Return the names in the model's own order, which a dict loses under jit."""
    return tuple(_stated(model)) if isinstance(model, OdeModel | FollicleModel) else ("fsh",)


def levels_at_start(model: Model) -> Levels:
    levels = {name: jnp.asarray(level, float) for name, level in _stated(model).items()}
    if isinstance(model, FollicleModel):
        require(
            not (taken := _RESERVED & set(levels)),
            f"A hormone cannot be called {', '.join(sorted(taken))}.",
        )
        if model.event_triggers():
            levels[PRESENT] = jnp.broadcast_to(
                jnp.asarray(model.initially_present(), float), model.x0.shape
            )
    require(
        all(level.ndim < 2 for level in levels.values()),
        "Each variable or hormone must be a number or a vector.",
    )
    return levels


def hormone_rates_of(model: FollicleModel, t: Scalar, state: State) -> Levels:
    if state.hormones:
        rates = _matched(all_hormone_rates(model, t, state), state.hormones, "hormone_rates")
    else:
        rates = {}
    return rates | ({PRESENT: jnp.zeros_like(state.log_x)} if model.event_triggers() else {})


def variable_rates_of(model: OdeModel, t: Scalar, variables: Levels) -> Levels:
    return _matched(model.rates(t, variables), variables, "rates")


def _stated(model: Model) -> Mapping[str, ArrayLike]:
    if isinstance(model, OdeModel):
        return model.initial_values()
    assert isinstance(model, FollicleModel)
    return all_initial_hormones(model)


def _matched(rates: Mapping[str, ArrayLike], levels: Mapping[str, Scalar], method: str) -> Levels:
    require(
        set(rates) == set(levels),
        f"{method} must give {', '.join(levels)}, and gives {', '.join(rates) or 'none'}.",
    )
    return {
        name: jnp.broadcast_to(jnp.asarray(rates[name], y.dtype), y.shape)
        for name, y in levels.items()
    }
