"""A model's equations in the form that `diffrax.diffeqsolve` takes."""

import warnings
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from follijax.display import listed
from follijax.errors import ModelWarning, require
from follijax.models.arrays import Scalar, is_traced
from follijax.models.base import Model, check_values, follicle_count, specs, with_fields
from follijax.models.state import Instant
from follijax.solvers.odes.dependencies import dependencies_of, has_odes
from follijax.solvers.odes.equations import rates_of, start_of
from follijax.solvers.odes.hierarchy import CLOSURE_ORDER, Moments, describe_closure
from follijax.solvers.odes.powers import with_safe_powers
from follijax.solvers.odes.timeline import events_of
from follijax.solvers.odes.undeclared import warn_of, when_differentiated

Variables = dict[str, Array]
_CENTRAL = "central_moments"
_TINY = 1e-300


class DiffraxForm(eqx.Module):
    """The result of `to_diffrax`.

    Attributes:
        term: the equations, as a `diffrax.ODETerm`.
        y0: the state on day 0.
        jump_days: the days on which the equations jump or bend, in order, for a controller's
            `jump_ts`. It is None if there are none.
        model: the model that the equations come from.
    """

    term: diffrax.ODETerm
    y0: Variables
    jump_days: Float[Array, " jump"] | None
    model: Model

    def present(self, days: ArrayLike) -> Bool[Array, "*day follicle"]:
        """Return which follicles have entered and not yet left, on a day or on each of several."""
        days = jnp.asarray(days, float)
        presence = jax.vmap(events_of(self.model).presence_on)(days.ravel())
        shape = (*days.shape, follicle_count(self.model))
        return jnp.ones(shape, bool) if presence is None else presence.reshape(shape)


def to_diffrax(model: Model) -> DiffraxForm:
    """Return a model's equations for diffrax's own solvers, controllers, adjoints and events.

    The state is a dict of `x`, `s` and the hormones, or of a plain ODE's variables. Where the
    moments do not close, it has `central_moments` too. A follicle that is absent keeps its values
    in the state, and the equations see it as empty. `present` says which are there.

    This works under `jit` and `grad`. The derivatives are then diffrax's, whose steps are chosen
    for the state alone. Near a steady state they can be far off, which those of `simulate` are not.

    Args:
        model: a model without doses and triggers.

    Returns:
        An object with `term`, `y0`, `jump_days` and `present(days)`.

    Raises:
        InputError: if the model has doses or triggers, or does not reduce to ODEs.

    Examples:
        >>> import diffrax
        >>> ode = fj.to_diffrax(fj.preset("cow419-wave1"))
        >>> control = diffrax.PIDController(rtol=1e-8, atol=1e-8, jump_ts=ode.jump_days)
        >>> end = diffrax.diffeqsolve(
        ...     ode.term, diffrax.Tsit5(), 0.0, 6.0, None, ode.y0, stepsize_controller=control
        ... )
        >>> round(float(end.ys["e2"][0]), 2)
        1.23
    """
    check_values(model)
    name = type(model).__name__
    require(has_odes(model), f"{name} has a density over age, and does not reduce to ODEs.")
    dependencies = dependencies_of(model)
    jumps = "doses" if dependencies.has_doses else "triggers"
    require(
        not (dependencies.has_doses or dependencies.has_triggers),
        f"{name} has {jumps}, which make its state jump. "
        "A diffrax term cannot hold those. Use fj.simulate, or take them out of the model and "
        "apply them between calls of diffeqsolve.",
    )
    if not dependencies.closes:
        warnings.warn(describe_closure(CLOSURE_ORDER), ModelWarning, stacklevel=2)
    model = _about_moving_jumps(model)
    term = diffrax.ODETerm(_VectorField(model))
    return DiffraxForm(term=term, y0=_start(model), jump_days=_jump_days(model), model=model)


class _VectorField(eqx.Module):
    model: Model

    def __call__(self, t: ArrayLike, y: Variables, args: object = None) -> Variables:
        return with_safe_powers(self._rates, jnp.asarray(t, float), y)

    def _rates(self, t: Scalar, y: Variables) -> Variables:
        now = Instant(t, events_of(self.model).presence_on(t))
        if not self.model.structured_by:
            return rates_of(self.model, now, start_of(self.model)._replace(levels=y)).levels

        hormones = {name: level for name, level in y.items() if name not in ("x", "s", _CENTRAL)}
        # A follicle that has vanished lies within a solver's tolerance of 0, on either side.
        log_x = jnp.log(jnp.abs(y["x"]) + _TINY)
        log_s = jnp.log(jnp.abs(y["s"]) + _TINY)
        central = tuple(y.get(_CENTRAL, ()))
        rates = rates_of(self.model, now, Moments(log_x, log_s - log_x, central, hormones))
        of_sizes = {"x": y["x"] * rates.log_x, "s": y["s"] * (rates.log_x + rates.log_s_bar)}
        return of_sizes | _others(rates)


def _start(model: Any) -> Variables:
    sizes = {"x": model.x0, "s": model.s0} if model.structured_by else {}
    return sizes | _others(start_of(model))


def _others(y: Moments) -> Variables:
    """Return the variables beside `x` and `s`."""
    variables = dict(y.levels)
    if y.central:
        variables[_CENTRAL] = jnp.stack(y.central)
    return variables


def _jump_days(model: Model) -> Float[Array, " jump"] | None:
    days = jax.lax.stop_gradient(jnp.concatenate(events_of(model)))
    if not is_traced(days):
        days = jnp.asarray(np.unique(days[np.isfinite(days)]))
    return jnp.sort(days) if days.size else None


def _about_moving_jumps(model: Model) -> Model:
    """Return the model, which warns if it is differentiated by the day of a jump."""
    names = [name for name in specs(model) if name in dependencies_of(model).event_days]
    text = (
        "diffrax does not follow the movement of a jump, "
        f"so its derivatives by {listed(sorted(names))} are wrong. Those of fj.simulate are right."
    )
    days = {name: getattr(model, name) for name in names}
    if not is_traced(days):
        return model
    return with_fields(model, when_differentiated(days, lambda: warn_of([text])))
