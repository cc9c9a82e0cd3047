"""The moment hierarchy Ṁₖ = Σₙ (Γₙ Mₙ₊ₖ + k gₙ Mₙ₊ₖ₋₁), in log x, log s̄ and central moments."""

import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from follijax.models.arrays import PerFollicle, Polynomial
from follijax.models.base import Model
from follijax.models.follicles import FollicleModel, coefficients, diffusion_of
from follijax.models.ode_variables import hormone_rates_of, levels_at_start
from follijax.models.state import LOG_EMPTY, Instant, Levels, State
from follijax.solvers.polynomials import about

CLOSURE_ORDER = 4
"""Moments that are carried by default where the hierarchy does not close."""


class Moments(NamedTuple):
    """The state of the moment ODEs.

    `central` holds the orders 2, 3, … A plain ODE has only `levels`.
    """

    log_x: PerFollicle
    log_s_bar: PerFollicle
    central: tuple[PerFollicle, ...]
    levels: Levels

    def state(self, now: Instant) -> State:
        return now.state(self.log_x, self.log_s_bar, self.levels)

    def view(self, now: Instant) -> State | Levels:
        """Return the state as the model's own equations get it."""
        return self.levels if self.log_x is None else self.state(now)

    def apart(self) -> tuple["Moments", Levels]:
        return self._replace(levels={}), self.levels


def together(y: tuple[Moments, Levels]) -> Moments:
    """Return the inverse of `Moments.apart`."""
    return y[0]._replace(levels=y[1])


class Degrees(NamedTuple):
    """Of g and Γ, as polynomials in m."""

    maturation: int
    growth: int


def degrees(model: FollicleModel) -> Degrees:
    def at_start() -> tuple[Polynomial, Polynomial]:
        return coefficients(model, jnp.zeros(()), State(model.x0, model.x0, levels_at_start(model)))

    return Degrees(*(len(polynomial) - 1 for polynomial in jax.eval_shape(at_start)))


def diffuses(model: FollicleModel) -> bool:
    state = State(model.x0, model.x0, levels_at_start(model))
    return jax.eval_shape(lambda: diffusion_of(model, jnp.zeros(()), state)) is not None


def closes(model: Model) -> bool:
    if not model.structured_by:
        return True
    degree = degrees(cast(FollicleModel, model))
    return degree.maturation <= 1 and degree.growth == 0


def describe_closure(order: int) -> str:
    return (
        f"This model's moments do not close, so cumulants above order {order} are taken as zero. "
        "A density method needs no closure."
    )


def moments_of(
    m: Float[Array, "#follicle point"],
    mass: Float[Array, "follicle point"],
    order: int,
    levels: Levels,
) -> Moments:
    """Return the moments of parcels of cells with the given maturities and masses."""
    x = jnp.sum(mass, axis=1)
    lowest = moments_from_sums(x, jnp.sum(mass * m, axis=1), levels)
    share = mass / jnp.where(x > 0, x, 1)[:, None]
    distance = m - jnp.exp(lowest.log_s_bar)[:, None]
    central = [jnp.sum(share * distance**k, axis=1) for k in range(2, order + 1)]
    return lowest._replace(central=tuple(central))


def moments_from_sums(x: PerFollicle, s: PerFollicle, levels: Levels) -> Moments:
    """An empty follicle gets finite logarithms, under which x is 0 and stays 0."""
    filled = (x > 0) & (s > 0)
    x = jnp.where(filled, x, 1)
    s = jnp.where(filled, s, 0.5)
    return Moments(jnp.where(filled, jnp.log(x), LOG_EMPTY), jnp.log(s / x), (), levels)


def moment_rates(model: FollicleModel, now: Instant, y: Moments) -> Moments:
    """Return the rates of the moments, with g and Γ as polynomials in m − s̄."""
    state = y.state(now)
    g, growth = coefficients(model, now.t, state)
    g = about(g, state.s_bar)
    growth = about(growth, state.s_bar)
    order = len(y.central) + 1
    mu = _closed(y.central, order + max(len(g), len(growth)))

    def mean(polynomial: Polynomial, power: int) -> PerFollicle:
        """Return the mean over cells of polynomial · (m − s̄)^power."""
        terms = []
        for moment, coefficient in enumerate(polynomial, power):
            if moment != 1:  # The first central moment is 0.
                terms.append(coefficient * mu[moment])
        first, *others = terms or [jnp.zeros_like(state.s_bar)]
        return sum(others, first)

    # The mean moves as cells mature, and as those on one side of it multiply faster.
    rate = mean(growth, 0)
    drift = mean(g, 0) + mean(growth, 1)

    central = {}
    for k in range(2, order + 1):
        by_maturation = k * (mean(g, k - 1) - drift * mu[k - 1])
        central[k] = by_maturation + mean(growth, k) - rate * mu[k]
    diffusion = diffusion_of(model, now.t, state)
    if diffusion is not None:
        weight = about((0 * diffusion, diffusion, -diffusion), state.s_bar)  # D m (1 − m)
        for k in central:
            central[k] += k * (k - 1) * mean(weight, k - 2)

    return Moments(
        log_x=rate,
        log_s_bar=drift / state.s_bar,
        central=tuple(central.values()),
        levels=hormone_rates_of(model, now.t, state),
    )


def _closed(central: Sequence[PerFollicle], highest: int) -> list[PerFollicle | float]:
    """Central moments 0 to `highest`. Those beyond the known ones have zero cumulants."""
    mu: list[PerFollicle | float] = [1.0, 0.0, *central]
    cumulants: dict[int, PerFollicle | float] = {}
    for n in range(2, highest + 1):
        from_lower: PerFollicle | float = 0.0
        for j, cumulant in cumulants.items():
            from_lower += math.comb(n - 1, j - 1) * cumulant * mu[n - j]
        if n < len(mu):
            cumulants[n] = mu[n] - from_lower
        else:
            mu.append(from_lower)
    return mu
