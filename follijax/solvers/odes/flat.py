"""One model's equations on a flat vector, with all that a solve can be differentiated by."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from follijax.models.arrays import Scalar
from follijax.solvers.odes import triggers
from follijax.solvers.odes.implicit import Packing
from follijax.solvers.odes.powers import undefined_as_zero
from follijax.solvers.odes.system import Observer, StepErrors, System
from follijax.solvers.odes.timeline import Segment, Timeline
from follijax.solvers.odes.triggers import Conditions, Firing, TriggerLog, TriggerRules, Watch
from follijax.solvers.request import Accuracy

Flat = Float[Array, " entry"]

_BUDGET = 100_000
_FLOOR = 1e-4  # A level is followed in proportion down to this share of its peak.
_STIR = 0.1  # In tolerances.


class FlatProblem(eqx.Module):
    """An initial value problem whose leaves are all arrays.

    Attributes:
        start: the state on day 0.
        rates: a function of an instant and the state, which holds the model's parameters.
        rules: the triggers, in the same form, if there are any.
        log: room for the days on which they fire.
        timeline: its doses are vectors like the state.
        is_level: which entries are measured against their own sizes.
        tolerance: the error allowed in each step.
        solver: the name of a diffrax solver, or None for the automatic choice.
        longest_step: as a share of the span.
    """

    start: Flat
    rates: Callable[..., Flat]
    rules: TriggerRules | None
    log: TriggerLog | None
    timeline: Timeline
    is_level: Bool[Array, " entry"]
    tolerance: Scalar
    solver: str | None = eqx.field(static=True)
    longest_step: float = eqx.field(static=True)

    def accuracy(self) -> Accuracy:
        budget = jnp.asarray(_BUDGET + len(self.timeline.shares), float)
        return Accuracy(jax.lax.stop_gradient(self.tolerance), budget, _FLOOR, solver=self.solver)

    def rates_in(self, segment: Segment, time: Scalar, y: Flat) -> Flat:
        return segment.length * self.rates(segment.at(time), y, is_start=time == 0)

    def fire(
        self, segment: Segment, time: Scalar, y: Flat, watch: Watch, *, reversible: bool = False
    ) -> Firing:
        assert self.rules is not None
        now = segment.at(time)
        return triggers.fire(self.rules, self.rates, now, y, watch, reversible=reversible)

    def relative_error(self, estimate: Flat, y: Flat, size: Flat) -> Scalar:
        """Entries that are not levels are logarithms or maturities, which have no unit."""
        return jnp.max(jnp.abs(estimate) / jnp.where(self.is_level, size, 1 + jnp.abs(y)))


class TriggerRecorder(Observer):
    def __init__(self, problem: FlatProblem) -> None:
        self._log = problem.log

    def first_memory(self) -> TriggerLog | None:
        return self._log

    def after_firing(self, memory: TriggerLog, firing: Firing) -> TriggerLog:
        return memory.with_firing(firing)


class PlainSystem(System):
    """The state alone."""

    packing = Packing(pack=lambda y: y[None], unpack=lambda rows: rows[0])

    def __init__(self, problem: FlatProblem) -> None:
        self._problem = problem
        self.start = problem.start
        self.stops = problem.timeline.segments
        self.longest_step = problem.longest_step
        self.has_triggers = problem.rules is not None

    def rates(self, time: Scalar, y: Flat, stop: Segment) -> Flat:
        return self._problem.rates_in(stop, time, y)

    def levels(self, y: Flat) -> Flat:
        return y

    def errors(self, estimate: Flat, y: Flat, sizes: Flat) -> StepErrors:
        return StepErrors(self._problem.relative_error(estimate, y, sizes))

    def dosed(self, y: Flat, stop: Segment) -> Flat:
        return y if stop.doses is None else y + stop.doses

    def conditions(self, time: Scalar, y: Flat, stop: Segment) -> Conditions:
        assert self._problem.rules is not None
        return self._problem.rules.conditions(stop.at(time), y)

    def fire(self, time: Scalar, y: Flat, stop: Segment, watch: Watch) -> Firing:
        return self._problem.fire(stop, time, y, watch)


class Probed(eqx.Module):
    values: Flat
    probes: Float[Array, "2 entry"]


class ProbedSystem(System):
    """The state with two probes, which put derivatives under error control.

    Steps that are chosen for the state alone can be far too long for its derivatives. At a steady
    state they grow past the limit of stability, and the derivatives explode. Reverse mode has no
    derivatives to watch while it solves. So the solve carries two of its own, in directions in
    which every entry of the state changes, and for the first also every parameter:

        v' = (∂f/∂y) v + (∂f/∂p) u,        w' = (∂f/∂y) w

    Whatever any derivative does, these do too, and their errors limit the step. One would not be
    enough, since the controller can balance a single error at steps that are slightly unstable.
    They are not renormalised, so an implicit method need not follow a fast mode that has died away.
    """

    packing = Packing(
        pack=lambda y: jnp.concatenate([y.values[None], y.probes]),
        unpack=lambda rows: Probed(rows[0], jax.lax.stop_gradient(rows[1:])),
    )

    def __init__(self, problem: FlatProblem) -> None:
        self._problem = problem
        self._plain = PlainSystem(problem)
        self.stops = self._plain.stops
        self.longest_step = self._plain.longest_step
        self.has_triggers = self._plain.has_triggers

        # The numbers need only be unrelated to the model.
        rng = np.random.default_rng(0)

        def generic(shape: tuple[int, ...]) -> np.ndarray:
            return rng.uniform(0.5, 1, shape) * rng.choice([-1, 1], shape)

        def directions(parameter: Array) -> Array:
            change = (generic(parameter.shape) * _scale_of(parameter)).astype(parameter.dtype)
            return jnp.stack([change, jnp.zeros_like(change)])

        self._generic = generic((2, *problem.start.shape))
        self._parameters, self._others = eqx.partition(problem.rates, eqx.is_inexact_array)
        self._directions = jax.tree.map(directions, self._parameters)
        nothing = jnp.zeros_like(self._generic)
        self.start = self.after_jump(Probed(problem.start, nothing), Probed(problem.start, nothing))

    def rates(self, time: Scalar, y: Probed, stop: Segment) -> Probed:
        def rates(parameters: Callable, values: Flat) -> Flat:
            return eqx.combine(parameters, self._others)(stop.at(time), values, is_start=time == 0)

        def along(direction: Callable, probe: Flat) -> tuple[Flat, Flat]:
            return jax.jvp(rates, (self._parameters, y.values), (direction, probe))

        slope, changes = jax.vmap(along, out_axes=(None, 0))(self._directions, y.probes)
        probe_slopes = jax.lax.stop_gradient(stop.length * undefined_as_zero(changes))
        return Probed(stop.length * slope, probe_slopes)

    def levels(self, y: Probed) -> Probed:
        return y

    def errors(self, estimate: Probed, y: Probed, sizes: Probed) -> StepErrors:
        of_probes = jax.vmap(self._problem.relative_error)(estimate.probes, y.probes, sizes.probes)
        return StepErrors(
            of_values=self._problem.relative_error(estimate.values, y.values, sizes.values),
            of_derivatives=jnp.max(of_probes),
        )

    def dosed(self, y: Probed, stop: Segment) -> Probed:
        return Probed(self._plain.dosed(y.values, stop), y.probes)

    def conditions(self, time: Scalar, y: Probed, stop: Segment) -> Conditions:
        return self._plain.conditions(time, y.values, stop)

    def fire(self, time: Scalar, y: Probed, stop: Segment, watch: Watch) -> Firing:
        firing = self._plain.fire(time, y.values, stop, watch)
        return dataclasses.replace(firing, y=Probed(firing.y, y.probes))

    def after_step(self, y: Probed, peaks: Probed) -> Probed:
        """Stir the probes slightly.

        If they came to rest exactly, they would show no instability.
        """
        size = jnp.maximum(jnp.abs(y.probes), _FLOOR * peaks.probes)
        stir = _STIR * jax.lax.stop_gradient(self._problem.tolerance) * size * self._generic
        return Probed(y.values, y.probes + stir)

    def after_jump(self, y: Probed, peaks: Probed) -> Probed:
        """A jump starts new derivatives, even if it is a jump by 0."""
        size = jnp.maximum(jnp.abs(peaks.values)[None], peaks.probes)
        scale = jnp.where(self._problem.is_level[None], _scale_of(size), 1)
        return Probed(y.values, self._generic * scale)


def _scale_of(value: Array) -> Array:
    """Return the size of a value, or 1 where it has none."""
    size = jnp.abs(jax.lax.stop_gradient(value))
    return jnp.where((size > 0) & (size < jnp.inf), size, 1)
