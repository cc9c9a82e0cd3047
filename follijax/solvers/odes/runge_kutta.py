"""One step of a diffrax Runge–Kutta method, for one model or for a block of members.

diffrax gives each method's tableau and interpolant. The stages are summed here, so that the members
of a block can have steps of different lengths, and so that a solve can change its method on the
way. The member is the last axis of every array.
"""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from follijax.solvers.odes.control_flow import by_member, row_of, weighted_sum, with_row

PerMember = Float[Array, "*member"]
Rates = Callable[[PerMember, PyTree], PyTree]
"""The slope of the state, from the time and the state."""
Weights = Float[Array, "stage *member"]


class Step(eqx.Module):
    """One step, with all that is needed to interpolate within it.

    Attributes:
        time: when the step begins.
        length: how long it is.
        start: the state at its beginning.
        end: the state at its end.
        slopes: those of the stages, along a first axis. The last is the slope at the end.
        in_block: whether the last axis is that of a block's members.
    """

    time: PerMember
    length: PerMember
    start: PyTree
    end: PyTree
    slopes: PyTree
    in_block: bool = eqx.field(default=False, static=True)

    @classmethod
    def blank(
        cls, time: PerMember, length: PerMember, y: PyTree, stages: int, *, in_block: bool = False
    ) -> "Step":
        """Return a step whose slopes are all still 0."""
        slopes = jax.tree.map(lambda part: jnp.zeros((stages, *part.shape), part.dtype), y)
        return cls(time, length, y, y, slopes, in_block)

    def slope(self, stage: int) -> PyTree:
        return row_of(self.slopes, stage)

    def change(self, weights: Weights | np.ndarray) -> PyTree:
        """Return the step's length times a weighted sum of its slopes."""

        def of_part(slopes: Array) -> Array:
            total = weighted_sum(jnp.asarray(weights, slopes.dtype), slopes, in_block=self.in_block)
            return by_member(self.length, total) * total

        return jax.tree.map(of_part, self.slopes)

    def state(self, weights: Weights | np.ndarray) -> PyTree:
        return jax.tree.map(jnp.add, self.start, self.change(weights))

    def with_slope(self, stage: Array | int, slope: PyTree) -> "Step":
        def of_part(rows: Array, row: Array) -> Array:
            return with_row(rows, stage, row, in_block=self.in_block)

        slopes = jax.tree.map(of_part, self.slopes, slope)
        return dataclasses.replace(self, slopes=slopes)


class RungeKutta:
    """The tableau of the diffrax solver of this name.

    With more `stages` than its own, the further ones repeat the slope at the end. The steps of two
    methods then have the same shape.
    """

    def __init__(self, name: str, stages: int = 0) -> None:
        import diffrax  # Only tracing needs it, and a stored program is not traced.

        solver = getattr(diffrax, name)()
        # An additive method has an explicit tableau too, and its last is the implicit one.
        tableau = getattr(solver.tableau, "tableaus", [solver.tableau])[-1]
        self.order = solver.order(None)
        self.is_implicit = tableau.implicit
        self.own_stages = tableau.num_stages
        self.stages = max(stages, self.own_stages)

        self.end_weights = self._padded(tableau.b_sol)
        self.error_weights = self._padded(tableau.b_error)
        further = self.stages - self.own_stages
        self.times = np.concatenate([[0.0], tableau.c, np.ones(further)])
        self.stage_weights = self._as_matrix((*tableau.a_lower, *[self.end_weights] * further))
        self.diagonals = np.zeros(self.stages)
        self._interpolation = solver.interpolation_cls
        if self.is_implicit:
            self.diagonals = self._padded(tableau.a_diagonal)
            self.guess_weights = self._as_matrix(tableau.a_predictor)
            self._interpolation = diffrax.ThirdOrderHermitePolynomialInterpolation.from_k

    def _padded(self, weights: np.ndarray) -> Float[np.ndarray, " stage"]:
        return np.pad(weights, (0, self.stages - len(weights)))

    def _as_matrix(self, rows: tuple[np.ndarray, ...]) -> Float[np.ndarray, "stage stage"]:
        """The first stage has no row of its own, since it lies at the start of the step."""
        return np.array([np.zeros(self.stages), *map(self._padded, rows)])

    def weights_at(self, within: PerMember) -> Weights:
        """Return the weights that give the state at a point of the step between 0 and 1."""
        dtype = within.dtype
        # The interpolant is linear in the slopes, so unit slopes give its weights.
        interpolant = self._interpolation(
            t0=jnp.zeros((), dtype),
            t1=jnp.ones((), dtype),
            y0=jnp.zeros(self.stages, dtype),
            y1=jnp.asarray(self.end_weights, dtype),
            k=jnp.eye(self.stages, dtype=dtype),
        )
        evaluate = interpolant.evaluate
        return jax.vmap(evaluate, out_axes=1)(within) if within.ndim else evaluate(within)

    def with_explicit_stages(
        self, rates: Rates, step: Step, first: Array | int, last: Array | int
    ) -> Step:
        """Return the step with the slopes of the stages from `first` to before `last`."""
        dtype = step.length.dtype

        def state_at(stage: Array | int, step: Step) -> PyTree:
            return step.state(jnp.asarray(self.stage_weights, dtype)[stage % self.stages])

        # Each round hands the next its state. Otherwise XLA would sum the stages again in each of
        # the rates' kernels, and would copy all slopes in order to add one.
        def add_stage(stage: Array, carried: tuple[Step, PyTree]) -> tuple[Step, PyTree]:
            step, y = carried
            time = step.time + jnp.asarray(self.times, dtype)[stage] * step.length
            step = step.with_slope(stage, rates(time, y))
            return step, state_at(stage + 1, step)

        step, _ = jax.lax.fori_loop(first, last, add_stage, (step, state_at(first, step)))
        return step

    def stiffness(self, step: Step) -> PerMember:
        """Estimate |λ| h for an explicit step of a single solve (Hairer and Wanner 1996, IV.2).

        The last two stages both lie at the step's end. Their slopes differ by about λ times the
        difference of their states.
        """
        last_two = np.zeros(self.stages)
        last_two[-2:] = -1, 1
        of_slopes = step.change(last_two)
        of_states = step.change(self.stage_weights[-1] - self.stage_weights[-2])
        return _largest(of_slopes) / (_largest(of_states) + jnp.finfo(step.length.dtype).tiny)


def _largest(tree: PyTree) -> PerMember:
    of_parts = [jnp.max(jnp.abs(part)) for part in jax.tree.leaves(tree)]
    return jnp.max(jnp.stack(of_parts))
