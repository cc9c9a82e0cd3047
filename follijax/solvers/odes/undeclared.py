"""Warning of what a model does not declare: jumps and pulses in time, and switches by state."""

import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal, Var
from jaxtyping import Array, Bool, Float, PyTree

from follijax.errors import ModelWarning
from follijax.models.arrays import Days, Scalar, as_float_array, is_traced
from follijax.models.base import Model, SomeModel
from follijax.runtime.compiling import compiled, is_tracing
from follijax.solvers.odes.dependencies import (
    LOOSE_INPUT,
    STATE_SWITCH,
    STEPS_FOR_UNDECLARED_TIME,
    TIME,
    TIME_SWITCH,
    dependencies_of,
    has_odes,
    trace,
)
from follijax.solvers.odes.equations import start_of
from follijax.solvers.odes.switches import is_switch
from follijax.solvers.odes.timeline import events_of

_SAMPLED = 2 * STEPS_FOR_UNDECLARED_TIME  # A solver's stages lie about half a step apart.
_FINER = 64  # The search has so many points for each of a solver's.
_OFFSET = 0.382  # Of a point. It keeps round days off the grid, so that each lies between two.
_PHASES = 4  # Several grids stand for the solver's, since one might hit a pulse by luck.
_UNEXPECTED = 100  # A solver notices a bend in its samples, but does not expect so many times more.
_NEGLIGIBLE = 1e-6  # Of a curve's largest value.
_DECLARE = "Return {} from the model's jump_days method, or make a measured series an fj.Input."


class _Undeclared(NamedTuple):
    """The first day of each; infinite if there is none."""

    switch: Scalar
    pulse: Scalar


def about_values(model: Model, last_day: float | Scalar) -> Iterator[str]:
    """Yield what could make a solve's values wrong."""
    if not has_odes(model):
        return
    dependencies = dependencies_of(model)
    if LOOSE_INPUT in dependencies.equations:
        yield (
            f"{type(model).__name__} calls an input that is not one of its fields. A solver then "
            "does not know the days of its samples, and can step over a brief change. Make the "
            "fj.Input a field of the model."
        )
    for trigger in dependencies.stepwise_triggers:
        yield (
            f"The condition of the trigger {trigger} only jumps, as a comparison does. It fires "
            "only if it jumps up from below 0, and its day has no derivative. Give a difference, "
            "such as y - 2 in place of y > 2."
        )
    yield from _about_time(model, last_day)


def _about_time(model: Model, last_day: float | Scalar) -> Iterator[str]:
    """Under jit only the form of the equations is known, and not their values."""
    dependencies = dependencies_of(model)
    name = type(model).__name__
    if not dependencies.equations & {TIME, TIME_SWITCH}:
        return
    switch = pulse = np.inf
    if not is_traced((model, last_day)):
        found = _search(model, as_float_array(last_day))
        if not is_traced(found):  # Under jit, even a function of constants is traced.
            switch = float(found.switch)
            pulse = float(found.pulse)
    declares_no_switch = TIME_SWITCH in dependencies.equations and not dependencies.has_jump_days
    if np.isfinite(switch) or declares_no_switch:
        when = f"on about day {switch:.3g}" if np.isfinite(switch) else "with time"
        yield (
            f"{name} switches {when}, which it does not declare. A solver can step over a brief "
            "change, and derivatives by the day of a switch are wrong. "
            f"{_DECLARE.format('the days of its switches')}"
        )
    elif np.isfinite(pulse):
        yield (
            f"{name} changes so briefly on about day {pulse:.3g} that a solver can step over it. "
            + _DECLARE.format("the days on which the change begins, peaks and ends")
        )


def about_derivatives(model: Model) -> Iterator[str]:
    dependencies = dependencies_of(model)
    name = type(model).__name__
    if STATE_SWITCH in dependencies.equations:
        yield (
            f"{name} switches on its own state, as jnp.where(state.x < 8, a, b) does. If its rates "
            "jump there, derivatives miss the movement of the switch, and are wrong. Use an "
            "fj.Trigger or a steep sigmoid for a jump, and jnp.maximum for a kink. If the day of "
            "the switch is known, declare it in jump_days."
        )
    if not dependencies.has_jump_days:
        return
    # Under a transformation, days that are constants stay known only if they are found directly.
    jumps = events_of(model).jumps if is_tracing() else _jump_days(model)
    if not is_traced(jumps):
        days, counts = np.unique(np.asarray(jumps), return_counts=True)
        shared = days[(counts > 1) & np.isfinite(days)]
        if shared.size:
            yield (
                f"Two of {name}'s jump_days fall on day {shared[0]:g}. The derivative by the first "
                "then holds the effect of both. Declare a shared day once, or set the two slightly "
                "apart."
            )


@compiled
def _jump_days(model: Model) -> Float[Array, " jump"]:
    """Outside of one program, each of a model's operations would be compiled on its own."""
    return events_of(model).jumps


def warn_of(texts: Iterator[str] | list[str], stacklevel: int = 3) -> None:
    for text in texts:
        warnings.warn(text, ModelWarning, stacklevel=stacklevel)


def watched_for_surprises(model: SomeModel, days: Days | np.ndarray) -> SomeModel:
    """Warn now of what the model does not declare, and later of a derivative across a switch."""
    last_day = days[-1] if is_traced(days) else np.asarray(days)[-1]
    warn_of(about_values(model, last_day), stacklevel=4)
    if is_traced(model) and (texts := list(about_derivatives(model))):
        return when_differentiated(model, lambda: warn_of(texts))
    return model


def when_differentiated(tree: PyTree, call: Callable[[], None]) -> PyTree:
    """Return the tree, unchanged.

    `call` runs if a derivative is taken through it, also from outside a jit.
    """

    @jax.custom_jvp
    def identity(arrays: PyTree) -> PyTree:
        return arrays

    def rule(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[PyTree, PyTree]:
        call()
        return primals[0], tangents[0]

    identity.defjvp(rule, symbolic_zeros=True)
    arrays, rest = eqx.partition(tree, lambda leaf: isinstance(leaf, jax.core.Tracer))
    return eqx.combine(identity(arrays), rest)


@eqx.filter_jit
def _search(model: Model, last_day: Scalar) -> _Undeclared:
    """Evaluate what depends on time alone in the equations, far more finely than a solver does."""
    program, _ = trace(model)
    state = jax.tree.leaves(start_of(model))
    arrays = jax.tree.leaves(eqx.filter(model, eqx.is_array))
    switches, curves = _functions_of_time(program.jaxpr, len(state))
    exposed = program.jaxpr.replace(outvars=[*switches, *curves])

    def evaluate(t: Scalar) -> list[Array]:
        values = jax.core.eval_jaxpr(exposed, program.consts, t, *state, *arrays)
        return [jnp.ravel(value) for value in values]

    points = _SAMPLED * _FINER
    days = last_day * (np.arange(points) + _OFFSET) / points
    values = jax.vmap(evaluate)(days)
    of_switches = values[: len(switches)]
    of_curves = values[len(switches) :]

    declared_days = jnp.concatenate([*events_of(model), jnp.zeros(1)])
    segments = jnp.searchsorted(jnp.sort(declared_days), days)
    is_within_a_segment = segments[1:] == segments[:-1]
    switch_day = jnp.asarray(jnp.inf)
    for value in of_switches:
        flips = jnp.any(value[1:] != value[:-1], axis=1)
        switch_day = jnp.minimum(switch_day, _first(days, flips & is_within_a_segment))

    # Each interval that is judged ends on the third of its four samples.
    sampled_days = days[2 * _FINER :: _FINER]
    pulse_day = jnp.asarray(jnp.inf)
    for value in of_curves:
        pulse_day = jnp.minimum(pulse_day, _first(sampled_days, _hides_a_pulse(value, segments)))
    return _Undeclared(switch=switch_day, pulse=pulse_day)


def _first(days: Float[Array, " point"], found: Bool[Array, " point"]) -> Scalar:
    return jnp.min(jnp.where(found, days[: len(found)], jnp.inf))


def _functions_of_time(jaxpr: Jaxpr, parts: int) -> tuple[list[Var], list[Var]]:
    """Of the values that depend on t alone, return the switches and those that meet the state."""
    time, *others = jaxpr.invars
    timed = {time}
    stateful = set(others[:parts])
    switches: list[Var] = []
    curves: list[Var] = []
    for equation in jaxpr.eqns:
        read = [variable for variable in equation.invars if not isinstance(variable, Literal)]
        if stateful.intersection(read):
            stateful.update(equation.outvars)
            curves += [variable for variable in read if variable in timed]
        elif timed.intersection(read):
            timed.update(equation.outvars)
            switches += equation.outvars if is_switch(equation) else []
    results = [variable for variable in jaxpr.outvars if not isinstance(variable, Literal)]
    curves += [variable for variable in results if variable in timed]
    return switches, [variable for variable in dict.fromkeys(curves) if _is_real(variable)]


def _is_real(variable: Var) -> bool:
    shape = variable.aval
    return isinstance(shape, jax.core.ShapedArray) and jnp.issubdtype(shape.dtype, jnp.floating)


def _hides_a_pulse(
    curves: Float[Array, "point curve"], segments: Array
) -> Bool[Array, " interval"]:
    """Find where a curve strays between a solver's straight-looking samples, far from any event."""
    intervals = _SAMPLED - 1
    share = (np.arange(_FINER) / _FINER)[None, :, None]
    negligible = _NEGLIGIBLE * jnp.max(jnp.abs(curves), axis=0, keepdims=True)
    hidden = []
    for offset in range(0, _FINER, _FINER // _PHASES):
        points = slice(offset, offset + intervals * _FINER)
        fine = curves[points].reshape(intervals, _FINER, -1)
        samples = fine[:, 0]
        segment = segments[points][::_FINER]

        # An interval is judged by four samples: its own two, and one on either side.
        start = samples[1:-2, None]
        end = samples[2:-1, None]
        line = start * (1 - share) + end * share
        stray = jnp.max(jnp.abs(fine[1:-2] - line), axis=1)
        bend = jnp.abs(jnp.diff(samples, 2, axis=0))
        expected = _UNEXPECTED * jnp.maximum(bend[:-1], bend[1:])

        strays = jnp.any(stray > expected + negligible, axis=1)
        is_far_from_events = segment[:-3] == segment[3:]
        hidden.append(strays & is_far_from_events)
    return jnp.any(jnp.stack(hidden), axis=0)
