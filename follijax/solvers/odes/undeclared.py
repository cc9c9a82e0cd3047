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

_SAMPLED = 2 * STEPS_FOR_UNDECLARED_TIME  # a solver's stages lie about half a step apart
_FINER = 64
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
    if np.isfinite(switch) or (
        TIME_SWITCH in dependencies.equations and not dependencies.has_jump_days
    ):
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
        if (shared := days[(counts > 1) & np.isfinite(days)]).size:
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
    arguments = jax.tree.leaves((start_of(model), eqx.filter(model, eqx.is_array)))
    switches, curves = _functions_of_time(program.jaxpr, len(jax.tree.leaves(start_of(model))))
    exposed = program.jaxpr.replace(outvars=[*switches, *curves])
    # The offset keeps round days off the grid, so that each declared day lies between two of its
    # points.
    days = last_day * (np.arange(_SAMPLED * _FINER) + 0.382) / (_SAMPLED * _FINER)
    values = jax.vmap(lambda t: jax.core.eval_jaxpr(exposed, program.consts, t, *arguments))(days)
    values = [value.reshape(len(days), -1) for value in values]
    segments = jnp.searchsorted(jnp.sort(jnp.concatenate([*events_of(model), jnp.zeros(1)])), days)
    is_within_a_segment = segments[1:] == segments[:-1]
    switch_days = [jnp.asarray(jnp.inf)]
    for value in values[: len(switches)]:
        flips = jnp.any(value[1:] != value[:-1], axis=1)
        switch_days.append(_first(days, flips & is_within_a_segment))

    sampled_days = days[::_FINER][2:]
    pulse_days = [jnp.asarray(jnp.inf)]
    for value in values[len(switches) :]:
        pulse_days.append(_first(sampled_days, _hides_a_pulse(value, segments)))
    return _Undeclared(switch=jnp.min(jnp.array(switch_days)), pulse=jnp.min(jnp.array(pulse_days)))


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
    curves += [
        variable
        for variable in jaxpr.outvars
        if not isinstance(variable, Literal) and variable in timed
    ]
    return switches, [variable for variable in dict.fromkeys(curves) if _is_real(variable)]


def _is_real(variable: Var) -> bool:
    shape = variable.aval
    return isinstance(shape, jax.core.ShapedArray) and jnp.issubdtype(shape.dtype, jnp.floating)


def _hides_a_pulse(
    curves: Float[Array, "point curve"], segments: Array
) -> Bool[Array, " interval"]:
    """Find where a curve strays between a solver's straight-looking samples, far from any event."""
    hidden = []
    for offset in range(0, _FINER, _FINER // 4):  # one grid might hit the pulse by luck
        fine = curves[offset : offset + (_SAMPLED - 1) * _FINER].reshape(_SAMPLED - 1, _FINER, -1)
        samples = fine[:, 0]
        segment = segments[offset::_FINER][: _SAMPLED - 1]
        bend = jnp.abs(jnp.diff(samples, 2, axis=0))
        share = (np.arange(_FINER) / _FINER)[None, :, None]
        line = samples[1:-2, None] * (1 - share) + samples[2:-1, None] * share
        stray = jnp.max(jnp.abs(fine[1:-2] - line), axis=1)
        # A solver notices a bend in its samples. A hundred times as much, it would not expect.
        expected = 100 * jnp.maximum(bend[:-1], bend[1:])
        negligible = 1e-6 * jnp.max(jnp.abs(curves), axis=0, keepdims=True)
        strays = jnp.any(stray > expected + negligible, axis=1)
        is_far_from_events = segment[:-3] == segment[3:]
        hidden.append(strays & is_far_from_events)
    return jnp.any(jnp.stack(hidden), axis=0)
