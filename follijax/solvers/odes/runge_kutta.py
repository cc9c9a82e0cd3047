"""One step of a diffrax Runge–Kutta solver, for one model or for a block with the member as its last axis.

A step always runs from 0 to 1 in a time of its own, so members can have different step lengths.

Explicit solvers take the step themselves. For an implicit solver, this module solves the stages of its
tableau by the chord method (Hairer and Wanner 1996, IV.8). diffrax's own root finder would factorise
one dense Jacobian for the whole block, and would fail all members when one does not converge.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from follijax.models.arrays import Scalar

PerMember = Float[Array, "*member"]
Rates = Callable[[PerMember, PyTree, PyTree], PyTree]
_NEWTON_TOLERANCE = 0.1  # As a share of the error that a step may have.
_FIXED_ITERATIONS, _MOST_ITERATIONS = 5, 8


class Step(NamedTuple):
    """One step from the normalised time `first`. `dense` is what the solver needs to interpolate within it."""

    first: PerMember
    length: PerMember
    dense: dict[str, PyTree]


class Packing(NamedTuple):
    """Lays a state out as rows of equal length: the state itself, and then each of its derivatives."""

    pack: Callable[[PyTree], Float[Array, "row entry *member"]]
    unpack: Callable[[Float[Array, "row entry *member"]], PyTree]


class _RatesTerm(diffrax.AbstractTerm):
    """The rates over one step, in that step's own time."""

    rates: Rates
    first: PerMember
    length: PerMember

    def vf(self, t: Scalar, y: PyTree, args: PyTree) -> PyTree:  # type: ignore[override]
        return self.rates(self.first + t * self.length, y, args)

    def contr(self, t0: Scalar, t1: Scalar, **_: object) -> PerMember:  # type: ignore[override]
        return (t1 - t0) * self.length

    def prod(self, vf: PyTree, control: PerMember) -> PyTree:
        return jax.tree.map(lambda rate: rate * by_member(control, rate), vf)


def by_member(values: Array, like: Array) -> Array:
    """Give one value for each member the rank of an array whose last axis is the member."""
    return values.reshape((1,) * (like.ndim - values.ndim) + values.shape) if values.ndim else values


class RungeKutta:
    """The diffrax solver of this name. `checkpoint` is for reverse mode, and only for that."""

    def __init__(self, name: str, checkpoint: bool = False) -> None:
        self._solver = getattr(diffrax, name)(scan_kind="checkpointed" if checkpoint else "lax")
        self._tableau = getattr(self._solver.tableau, "tableaus", [self._solver.tableau])[-1]
        self.is_implicit, self.order = self._tableau.implicit, self._solver.order(None)
        hermite = diffrax.ThirdOrderHermitePolynomialInterpolation.from_k
        self._interpolation = hermite if self.is_implicit else self._solver.interpolation_cls

    def start(self, rates: Rates, first: PerMember, y: PyTree, args: PyTree) -> tuple[Step, PyTree]:
        """Return a step of length 0, and the solver's own state."""
        slopes = jax.tree.map(lambda part: jnp.zeros((self._tableau.num_stages, *part.shape), part.dtype), y)
        zero = jnp.zeros((), first.dtype)
        state = (
            None if self.is_implicit else self._solver.init(_RatesTerm(rates, first, first), zero, zero + 1, y, args)
        )
        return Step(first, first + 1, {"y0": y, "y1": y, "k": slopes}), state

    def at(self, step: Step, within: PerMember) -> PyTree:
        """Interpolate the state, at a point of the step between 0 and 1."""

        def of_one(dense: dict[str, PyTree], within: Scalar) -> PyTree:
            zero = jnp.zeros_like(within)
            return self._interpolation(t0=zero, t1=zero + 1, **dense).evaluate(within)

        return (jax.vmap(of_one, -1, -1) if within.ndim else of_one)(step.dense, within)

    def explicit_step(
        self, rates: Rates, first: PerMember, length: PerMember, y: PyTree, args: PyTree, state: PyTree, restart: Array
    ) -> tuple[Step, PyTree, PyTree]:
        """Return the step, its error estimate, and the solver's next state.

        Most solvers reuse the last slope of a step as the first of the next. `restart` forbids that after a jump.
        """
        zero = jnp.zeros((), first.dtype)
        _, error, dense, state, _ = self._solver.step(
            _RatesTerm(rates, first, length), zero, zero + 1, y, args, state, restart
        )
        return Step(first, length, dense), error, state

    def stiffness(self, step: Step) -> Scalar:
        """Estimate |λ| h from the last two stages, which both lie at the step's end (Hairer and Wanner 1996, IV.2)."""
        tableau, slopes = self._tableau, step.dense["k"]
        apart = tableau.a_lower[-1] - np.append(tableau.a_lower[-2], 0)
        return jnp.sqrt(jnp.sum((slopes[-1] - slopes[-2]) ** 2) / (jnp.sum((apart @ slopes[:-1]) ** 2) + 1e-300))

    def implicit_step(
        self, rates: Rates, first: PerMember, length: PerMember, y: PyTree, args: PyTree, packing: Packing,
        norm: Callable[[PyTree, PyTree], PerMember],
    ) -> tuple[Step, PyTree]:  # fmt: skip
        """Return the step and its error estimate, which is NaN for a member whose stages did not converge.

        `norm(change, y)` measures a change in the state, in units of the error that the step may have.
        """
        tableau, start, dtype = self._tableau, packing.pack(y), first.dtype
        diagonal = float(tableau.a_diagonal[-1])

        def increment(within: Scalar | float, state: Array) -> Array:
            rate = packing.pack(rates(first + within * length, packing.unpack(state), args))
            return rate * by_member(length, rate)

        def stage(carry: tuple[Array, PerMember], row: tuple[Array, ...]) -> tuple[tuple[Array, PerMember], None]:
            (slopes, worst), (index, weights, guess, within) = carry, row
            known = start + _combined(weights, slopes)

            def improve(slope: Array) -> tuple[Array, PerMember]:
                state = known + diagonal * slope
                change = jnp.sum(inverse[None] * (increment(within, state) - slope)[:, None], axis=2)
                size = norm(*map(packing.unpack, jax.lax.stop_gradient((diagonal * change, state))))
                # A diverging iteration is stopped before it overflows, which would spoil reverse mode.
                return slope + jnp.where(by_member(size < 1e12, change), change, 0), size

            slope, size = _iterated(improve, _combined(guess, slopes), worst)
            return (slopes.at[index].set(slope), jnp.maximum(worst, size)), None

        inverse = _newton_inverse(functools.partial(increment, 0.0), start, diagonal)
        slopes = jnp.zeros((tableau.num_stages, *start.shape), dtype).at[0].set(increment(0.0, start))
        rows = [
            [np.pad(row, (0, tableau.num_stages - len(row))) for row in matrix]
            for matrix in (tableau.a_lower, tableau.a_predictor)
        ]
        table = np.arange(1, tableau.num_stages), *(np.array(column, dtype) for column in (*rows, tableau.c))
        (slopes, worst), _ = jax.lax.scan(stage, (slopes, jnp.zeros(start.shape[2:], dtype)), table)  # type: ignore[arg-type]
        end, error = (_combined(weights.astype(dtype), slopes) for weights in (tableau.b_sol, tableau.b_error))
        error = jnp.where(by_member(worst < 3 * _NEWTON_TOLERANCE, error), error, jnp.nan)
        dense = {"y0": y, "y1": packing.unpack(start + end), "k": jax.vmap(packing.unpack)(slopes)}
        return Step(first, length, dense), packing.unpack(error)


def _combined(weights: Array, slopes: Array) -> Array:
    return sum(weights[k] * slopes[k] for k in range(len(slopes)))  # type: ignore[return-value]


def _iterated(
    improve: Callable[[Array], tuple[Array, PerMember]], slope: Array, worst: PerMember
) -> tuple[Array, PerMember]:
    """Iterate until all members have converged or are diverging. A single solve may be differentiated in
    reverse, and so takes a fixed number of iterations."""
    if not worst.ndim:
        return jax.lax.fori_loop(0, _FIXED_ITERATIONS, lambda _, carry: improve(carry[0]), (slope, worst))

    def unfinished(carry: tuple[int, Array, PerMember, PerMember]) -> Array:
        count, _, size, before = carry
        hopeful = (size > _NEWTON_TOLERANCE) & (size < before) & (worst < 3 * _NEWTON_TOLERANCE)
        return (count < 2) | (count < _MOST_ITERATIONS) & hopeful.any()

    unknown = jnp.full_like(worst, jnp.inf)
    _, slope, size, _ = jax.lax.while_loop(
        unfinished, lambda carry: (carry[0] + 1, *improve(carry[1]), carry[2]), (0, slope, unknown, unknown)
    )
    return slope, size


def _newton_inverse(
    increment: Callable[[Array], Array], state: Array, diagonal: float
) -> Float[Array, "entry entry *member"]:
    """Return (I − γ h J)⁻¹ for each member. The derivatives beside the state obey equations with the same J."""
    count, ones = state.shape[1], (1,) * (state.ndim - 2)
    identity = jnp.broadcast_to(
        jnp.eye(count, dtype=state.dtype).reshape(count, count, *ones), (count, *state.shape[1:])
    )

    def column(direction: Array) -> Array:
        return jax.jvp(
            lambda point: increment(jnp.concatenate([point[None], state[1:]]))[0], (state[0],), (direction,)
        )[1]

    matrix = jax.lax.stop_gradient(identity - diagonal * jax.vmap(column, out_axes=1)(identity))

    # Gauss–Jordan elimination without pivots. A poor inverse only slows the iteration, and so shortens the step.
    def eliminate(k: int, rows: Array) -> Array:
        pivot = rows[k] / rows[k, k][None]
        is_pivot = (jnp.arange(count) == k).reshape(count, 1, *ones)
        return jnp.where(is_pivot, pivot[None], rows - rows[:, k, None] * pivot[None])

    return jax.lax.fori_loop(0, count, eliminate, jnp.concatenate([matrix, identity], axis=1))[:, count:]
