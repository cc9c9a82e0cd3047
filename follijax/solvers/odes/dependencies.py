"""What depends on what in a model, read from its traced equations.

Solvers use this to skip or share work, and to see how a model uses time, without asking which model
it is.
"""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params
from jaxtyping import PyTree

from follijax.conventions import MATURITY, SIZE
from follijax.models.base import Model, specs
from follijax.models.follicles import coefficients, diffusion_of
from follijax.models.inputs import INPUT_CALL, Input
from follijax.models.ode_variables import level_names
from follijax.models.state import PRESENT
from follijax.runtime.store import ArrayShape, described
from follijax.solvers.odes.effects import ModelTriggers
from follijax.solvers.odes.equations import rates_of, series_of, start_of, view_of
from follijax.solvers.odes.hierarchy import Moments
from follijax.solvers.odes.switches import has_no_slope, is_opaque, is_switch
from follijax.solvers.odes.timeline import doses_of, events_of, instant_on

Sources = frozenset[str | int]
"""Fields by name, parts of the ODEs' state by number, and the marks below."""

_THE_TIME = "<t itself>"
TIME = "<a smooth function of t>"
TIME_SWITCH = "<a switch by time>"
STATE_SWITCH = "<a switch by state>"
INPUT = "<an input>"
LOOSE_INPUT = "<an input whose days are not a field's>"
_THE_SAMPLE_DAYS = "<an input's days themselves>"
_SLOPE = "<a slope by time or by the state>"
STEPS_FOR_UNDECLARED_TIME = 128
"""Where equations read t in a way that is not declared, a solve takes at least this many steps."""

_CALLS = {"jit", "pjit", "closed_call", "checkpoint", "remat", "remat2", "custom_jvp_call"}


@dataclasses.dataclass(frozen=True)
class Dependencies:
    structure: jax.tree_util.PyTreeDef
    """Of the ODEs' state. Its leaves are the parts."""
    parts: tuple[Sources, ...]
    """All that each part depends on, directly or through others."""
    series: dict[str, Sources]
    initial_values: dict[str, Sources]
    """The fields that set each level on day 0."""
    event_days: Sources
    events: Sources
    """All that the days of events, the doses and the triggers read."""
    equations: Sources
    """All that g, Γ and the levels' rates read, also where it moves no moment."""
    has_jump_days: bool
    event_count: int
    closes: bool
    has_doses: bool = False
    has_triggers: bool = False
    is_driven: bool = False
    """Whether g or Γ read a hormone or an input, or any equation reads the time undeclared."""
    stepwise_triggers: tuple[str, ...] = ()
    """Those whose conditions only jump, as the result of a comparison does."""

    def moved_by(self, fields: Iterable[str]) -> Moments:
        """Return for each part whether it depends on these fields.

        If they move an event, all parts do.
        """
        changed = set(fields)
        moves_an_event = bool(changed & self.events)
        is_moved = [moves_an_event or bool(changed & sources) for sources in self.parts]
        return jax.tree.unflatten(self.structure, is_moved)

    def needed_for(self, series: Iterable[str]) -> Moments:
        read = self.sources_of(series)
        return jax.tree.unflatten(self.structure, [part in read for part in range(len(self.parts))])

    def sources_of(self, series: Iterable[str]) -> Sources:
        return frozenset().union(*(self.series[name] for name in series))

    @property
    def longest_step(self) -> float:
        """Return the limit as a share of the span.

        Without it, a solver could step over a brief pulse.
        """
        is_undeclared = _reads_undeclared_time(self.equations, self.has_jump_days)
        # A trigger's condition, too, can be flat until just before it crosses.
        return 1 / STEPS_FOR_UNDECLARED_TIME if is_undeclared or self.has_triggers else 1.0


def _reads_undeclared_time(equations: Sources, has_jump_days: bool) -> bool:
    return bool(equations & {TIME, LOOSE_INPUT}) or (TIME_SWITCH in equations and not has_jump_days)


class Traced(NamedTuple):
    """What is traced to find the dependencies."""

    start: Moments
    rates: Moments
    series: PyTree
    events: PyTree
    coefficients: PyTree
    doses: PyTree
    conditions: PyTree
    effects: PyTree


def has_odes(model: Model) -> bool:
    """Return whether the model reduces to ODEs, as one over age and maturity does not."""
    return len(model.structured_by) < 2


def dependencies_of(model: Model) -> Dependencies:
    """Traced once for each kind and shape of model."""
    if not has_odes(model):
        return _all_on_all(model)
    leaves, structure = jax.tree.flatten(model)
    return _dependencies(structure, tuple(map(described, leaves)))


def _all_on_all(model: Model) -> Dependencies:
    """The equations are a grid's, in which everything depends on everything."""
    fields: Sources = frozenset(specs(model))
    return Dependencies(
        structure=jax.tree.structure(()),
        parts=(),
        series=dict.fromkeys((SIZE, *level_names(model)), fields),
        initial_values={},
        event_days=frozenset(),
        events=frozenset(),
        equations=fields,
        has_jump_days=False,
        event_count=0,
        closes=True,
    )


def trace(model: Model) -> tuple[ClosedJaxpr, Traced]:
    """Return a program of t, the state's parts and the model's arrays, and its results' shapes."""

    def is_array(leaf: object) -> bool:
        return eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)

    arrays, rest = eqx.partition(model, is_array)

    def start(arrays: Model) -> Moments:
        return start_of(eqx.combine(arrays, rest))

    def everything(t: jax.Array, y: Moments, arrays: Model) -> Traced:
        return _evaluated(eqx.combine(arrays, rest), t, y)

    time = jax.ShapeDtypeStruct((), float)
    state = jax.eval_shape(start, arrays)
    return jax.make_jaxpr(everything, return_shape=True)(time, state, arrays)


def _evaluated(model: Any, t: jax.Array, y: Moments) -> Traced:
    # Entries and removals are declared, so presence must not show as a switch by time.
    day_0 = jax.lax.stop_gradient(jnp.zeros(()))
    now = instant_on(model, day_0)._replace(t=t)

    terms = None
    if model.structured_by:
        state = y.state(now)
        terms = coefficients(model, t, state), diffusion_of(model, t, state)

    conditions = None
    effects = None
    if model.event_triggers():
        triggers = ModelTriggers(model, view_of, now, y.apart())
        values = triggers.each_condition(now, y.apart())
        conditions = dict(zip(model.event_triggers(), values, strict=True))
        all_fired = jnp.ones(sum(triggers.rules().sizes), bool)
        _, effects = triggers.effects(now, y.apart(), all_fired)

    return Traced(
        start=start_of(model),
        rates=rates_of(model, now, y),
        series=series_of(model, now, y),
        events=events_of(model),
        coefficients=terms,
        doses=doses_of(model),
        conditions=conditions,
        effects=effects,
    )


@functools.lru_cache(maxsize=64)
def _dependencies(structure: jax.tree_util.PyTreeDef, leaves: tuple[object, ...]) -> Dependencies:
    abstract = [
        jax.ShapeDtypeStruct(*leaf) if isinstance(leaf, ArrayShape) else leaf for leaf in leaves
    ]
    model = jax.tree.unflatten(structure, abstract)
    program, shapes = trace(model)
    found = _sources_of_results(model, program, shapes)
    parts = jax.tree.structure(shapes.start)

    # A trigger restarts the solve, and so ties all parts together.
    triggered = _union((found.conditions, found.effects)) - {STATE_SWITCH}
    direct = [sources | triggered for sources in _direct_sources(found)]

    def through_parts(sources: Sources) -> Sources:
        read = [direct[part] for part in sources if isinstance(part, int)]
        wider = sources.union(*read)
        return sources if wider == sources else through_parts(wider)

    series = {name: through_parts(sources) for name, sources in found.series.items()}
    if found.coefficients:
        of_density = (found.coefficients, found.start.log_x, found.start.log_s_bar)
        series[MATURITY] = through_parts(_union(of_density))

    kinds_of_event = zip(found.events, shapes.events, strict=True)
    event_days = _union([sources for sources, days in kinds_of_event if days.size])
    has_jump_days = shapes.events.jumps.size > 0
    equations = _union((found.rates, found.coefficients))
    equations |= _union(found.conditions) & {TIME, LOOSE_INPUT}

    numbered = jax.tree.unflatten(parts, range(len(direct)))
    drivers = {INPUT, TIME_SWITCH, *jax.tree.leaves(numbered.levels)}
    reads_drivers = bool(_union(found.coefficients) & drivers)

    initial_values = dict(found.start.levels)
    initial_values.pop(PRESENT, None)
    return Dependencies(
        structure=parts,
        parts=tuple(map(through_parts, direct)),
        series=series,
        initial_values=initial_values,
        event_days=event_days,
        events=event_days | _union(found.doses) | triggered,
        equations=equations,
        has_jump_days=has_jump_days,
        event_count=sum(days.size for days in shapes.events),
        closes=not shapes.start.central,
        has_doses=bool(found.doses),
        has_triggers=shapes.conditions is not None,
        is_driven=reads_drivers or _reads_undeclared_time(equations, has_jump_days),
        stepwise_triggers=_stepwise(found.conditions or {}, has_jump_days),
    )


def _union(tree: PyTree) -> Sources:
    return frozenset().union(*jax.tree.leaves(tree))


def _sources_of_results(model: Model, program: ClosedJaxpr, shapes: Traced) -> PyTree:
    """Return a `Traced` with the sources of each array in its place."""
    parts = len(jax.tree.leaves(shapes.start))
    of_variables = [frozenset({name, _SLOPE}) for name in (_THE_TIME, *range(parts))]
    of_results = _follow(program.jaxpr, [*of_variables, *_sources_of_fields(model)])
    return jax.tree.unflatten(jax.tree.structure(shapes), map(_as_function_of_time, of_results))


def _direct_sources(found: PyTree) -> list[Sources]:
    """Return what each part's start, doses and rate read."""
    dosed_levels = {}
    for name, sources in found.start.levels.items():
        dosed_levels[name] = sources | _union(found.doses.get(name))
    starts = jax.tree.leaves(found.start._replace(levels=dosed_levels))
    rates = jax.tree.leaves(found.rates)
    return [start | rate for start, rate in zip(starts, rates, strict=True)]


def _stepwise(conditions: dict[str, Sources], has_jump_days: bool) -> tuple[str, ...]:
    names = []
    for name, sources in conditions.items():
        switches_unseen = TIME_SWITCH in sources and not has_jump_days
        if _SLOPE not in sources and (STATE_SWITCH in sources or switches_unseen):
            names.append(name)
    return tuple(names)


def _sources_of_fields(model: Model) -> list[Sources]:
    """Return the field of each of the model's arrays. The days of its inputs are marked."""
    nodes = jax.tree.leaves(model, is_leaf=lambda node: isinstance(node, Input))
    sample_days = [node.days for node in nodes if isinstance(node, Input)]
    sources = []
    for (field, *_), leaf in jax.tree_util.tree_leaves_with_path(model):
        if isinstance(leaf, jax.ShapeDtypeStruct):
            own = {field.name}
            if any(leaf is days for days in sample_days):
                own.add(_THE_SAMPLE_DAYS)
            sources.append(frozenset(own))
    return sources


def _follow(jaxpr: Jaxpr, given: list[Sources]) -> list[Sources]:
    """Return the sources of each result of a program, from those of its arguments."""
    known = dict(zip(jaxpr.invars, given, strict=True))

    def of_one(variable: Var | Literal) -> Sources:
        if isinstance(variable, Literal):
            return frozenset()
        return known.get(variable, frozenset())

    def sources_of(variables: Iterable[Var | Literal]) -> list[Sources]:
        return [of_one(variable) for variable in variables]

    for equation in jaxpr.eqns:
        of_results = _through(equation, sources_of(equation.invars))
        known.update(zip(equation.outvars, of_results, strict=True))
    return sources_of(jaxpr.outvars)


def _through(equation: JaxprEqn, given: list[Sources]) -> list[Sources]:
    operation = equation.primitive.name
    name = equation.params.get("name")
    inner = list(jaxprs_in_params(equation.params))
    if name == INPUT_CALL:
        # At a shifted time, or with other days than a field's, the samples are not the events.
        _, days, _ = given
        mark = INPUT if _THE_SAMPLE_DAYS in days else LOOSE_INPUT
        return [frozenset({mark}).union(*given) - {_THE_TIME, _THE_SAMPLE_DAYS}]
    if operation in _CALLS and not is_opaque(equation):
        return _follow(inner[0], given)
    if operation == "convert_element_type" and not is_switch(equation):
        return given
    sources = _as_function_of_time(frozenset().union(*given)) - {_THE_SAMPLE_DAYS}
    if has_no_slope(equation):
        sources -= {_SLOPE}
    if is_switch(equation):
        if any(isinstance(source, int) for source in sources):
            sources |= {STATE_SWITCH}
        elif TIME in sources:
            sources = sources - {TIME} | {TIME_SWITCH}
    elif not is_opaque(equation):
        # A loop or a branch may pass any argument to any operation inside it.
        of_arguments = sources
        for body in inner:
            sources = sources.union(*_follow(body, [of_arguments] * len(body.invars)))
    return [sources] * len(equation.outvars)


def _as_function_of_time(sources: Sources) -> Sources:
    return sources - {_THE_TIME} | {TIME} if _THE_TIME in sources else sources
