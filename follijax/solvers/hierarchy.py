"""The moment hierarchy Ṁₖ = Σₙ (Γₙ Mₙ₊ₖ + k gₙ Mₙ₊ₖ₋₁), restated for log x, log s̄ and central moments."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array, Float

from follijax.models.base import specs, with_fields
from follijax.models.densities import panels_of
from follijax.models.follicles import FollicleModel, PerFollicle, Scalar, State, coefficients, initial_estradiol
from follijax.solvers.polynomials import about

CLOSURE_ORDER = 4
"""Moments that are carried by default where the hierarchy does not close."""
_LOG_EMPTY = -1e4


class Moments(NamedTuple):
    """The state of the moment ODEs. `central` holds the orders 2, 3, …"""

    log_x: PerFollicle
    log_s_bar: PerFollicle
    central: tuple[PerFollicle, ...]
    e2: Scalar | None

    @property
    def state(self) -> State:
        return State(self.log_x, self.log_s_bar)


def degrees(model: FollicleModel) -> tuple[int, int]:
    """The degrees of g and Γ in m."""
    shape = jax.ShapeDtypeStruct(model.x0.shape, model.x0.dtype)
    time = jax.ShapeDtypeStruct((), model.x0.dtype)
    g, growth = jax.eval_shape(lambda t, state: coefficients(model, t, state), time, State(shape, shape))  # type: ignore[arg-type]
    return len(g) - 1, len(growth) - 1


def closes(model: FollicleModel) -> bool:
    g, growth = degrees(model)
    return g <= 1 and growth == 0


def describe_closure(order: int) -> str:
    return (
        f"This model's moments do not close, so cumulants above order {order} are taken as zero. "
        "A density method needs no closure."
    )


def moments_of(
    m: Float[Array, "#follicle point"], mass: Float[Array, "follicle point"], order: int
) -> tuple[State, tuple[PerFollicle, ...]]:
    """The state and the central moments of parcels with the given maturities and masses."""
    x = jnp.sum(mass, axis=1)
    state = state_of(x, jnp.sum(mass * m, axis=1))
    share, distance = mass / jnp.where(x > 0, x, 1)[:, None], m - state.s_bar[:, None]
    return state, tuple(jnp.sum(share * distance**k, axis=1) for k in range(2, order + 1))


def state_of(x: PerFollicle, s: PerFollicle) -> State:
    """An empty follicle gets finite logarithms, under which x is 0 and stays 0."""
    filled = (x > 0) & (s > 0)
    x, s = jnp.where(filled, x, 1), jnp.where(filled, s, 0.5)
    return State(jnp.where(filled, jnp.log(x), _LOG_EMPTY), jnp.log(s / x))


def fewest_moments(model: FollicleModel) -> Moments:
    """The initial state of the smallest system that gives x, s and estradiol."""
    state, central = state_of(model.x0, model.s0), ()
    if not closes(model):
        filled = with_fields(model, {"x0": jnp.ones_like(model.x0), "s0": state.s_bar})
        central = moments_of(*panels_of(filled, None).parcels(None, CLOSURE_ORDER), CLOSURE_ORDER)[1]  # type: ignore[assignment]
    return Moments(*state, central, initial_estradiol(model))


def moment_rates(model: FollicleModel, t: Scalar, y: Moments) -> Moments:
    s_bar = y.state.s_bar
    g, growth = (about(polynomial, s_bar) for polynomial in coefficients(model, t, y.state))
    order = len(y.central) + 1
    mu = _closed(y.central, order + max(len(g), len(growth)))

    def mean(polynomial: Sequence[PerFollicle], power: int) -> Any:
        """The mean over cells of polynomial · (m − s̄)^power."""
        return sum(c * mu[n + power] for n, c in enumerate(polynomial) if n + power != 1)

    rate, drift = mean(growth, 0), mean(g, 0) + mean(growth, 1)
    central = tuple(
        k * (mean(g, k - 1) - drift * mu[k - 1]) + mean(growth, k) - rate * mu[k] for k in range(2, order + 1)
    )
    return Moments(rate, drift / s_bar, central, estradiol_rate(model, t, y.state, y.e2))


def estradiol_rate(model: FollicleModel, t: Scalar, state: State, e2: Scalar | None) -> Scalar | None:
    return None if e2 is None else model.estradiol_rate(t, state, e2)


def _closed(central: Sequence[PerFollicle], highest: int) -> list[Any]:
    """Central moments 0 to `highest`. Those beyond the known ones have zero cumulants."""
    mu: list[Any] = [1.0, 0.0, *central]
    cumulants: dict[int, Any] = {}
    for n in range(2, highest + 1):
        from_lower = sum(math.comb(n - 1, j - 1) * cumulant * mu[n - j] for j, cumulant in cumulants.items())
        if n < len(mu):
            cumulants[n] = mu[n] - from_lower
        else:
            mu.append(from_lower)
    return mu


def size_inputs(model: FollicleModel) -> set[str] | None:
    """The fields that sizes depend on, or None if they also depend on maturity.

    Read from the traced equations, so that solvers can skip or share work without knowing the model.
    """
    fields = {field: getattr(model, field) for field in sorted(specs(model))}

    def size_rate(values: list[Array], maturity: Any, log_x: PerFollicle, t: Scalar) -> PerFollicle:
        varied = with_fields(model, dict(zip(fields, values, strict=True)))
        return moment_rates(varied, t, Moments(log_x, maturity[0], maturity[1], None)).log_x

    maturity = (model.x0, () if closes(model) else (model.x0,) * (CLOSURE_ORDER - 1))
    used = inputs_used(size_rate, list(fields.values()), maturity, model.x0, 0.0)
    if any(used[len(fields) : -2]):
        return None
    return {"x0"} | {field for field, is_used in zip(fields, used, strict=False) if is_used}


def inputs_used(function: Any, *arguments: Any) -> list[bool]:
    """For each leaf of the arguments, whether the result depends on it."""
    jaxpr = jax.make_jaxpr(function)(*arguments).jaxpr
    return dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1]
