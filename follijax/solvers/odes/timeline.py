"""Cutting a solve into segments, within each of which the equations are smooth.

A solver crosses each segment in normalised time, from 0 to 1, with the rates multiplied by the
segment's length. An event's day thus enters as an ordinary factor. So derivatives by it are right,
and the members of a block can have their events on different days and still share steps.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from follijax.errors import require, unknown_name
from follijax.models.arrays import Days, Numbers, Scalar
from follijax.models.base import Model
from follijax.models.inputs import Doses, Input
from follijax.models.ode_variables import levels_at_start
from follijax.models.state import Instant, Levels, Presence

_SPAN_TO_DAY_0 = 1e-30  # A solve to day 0 still takes a step, which gives the derivative by time.
_SAME_DAY = 4  # Days within so many times their `_rounding` are one day, as 0.3 and 3 × 0.1 are.
_ROUNDING = 16  # In units of the last place. A day is the sum of a few rounded terms.


class Segment(NamedTuple):
    start: Scalar
    length: Scalar
    presence: Presence
    doses: PyTree = None
    """What is added at the end of the segment: to some levels by name, or to a flat state."""

    def at(self, share: ArrayLike) -> Instant:
        return self.after(share * self.length)

    def after(self, days: ArrayLike) -> Instant:
        """The equations see a time just inside the segment, so `t > 6` and `t >= 6` agree."""
        t = self.start + days
        end = self.start + self.length
        margin = _rounding(end)
        inside = jnp.minimum(t, end - margin)
        inside = jnp.maximum(inside, self.start + margin)
        return Instant(t + jax.lax.stop_gradient(inside - t), self.presence)


class Timeline(NamedTuple):
    """Where a solver stops to save its state. Each stop lies at a normalised time within a segment.

    Without events there is one segment, with a stop on each day, and the solver interpolates. With
    events, every event and every day ends a segment, and `stop_of_day` says which stops are the
    days.
    """

    segments: Segment
    shares: Float[Array, " stop"]
    stop_of_day: Int[Array, " day"] | None
    is_dosed: Bool[Array, " stop"] | None = None


class Events(NamedTuple):
    """The days of each kind of event."""

    jumps: Float[Array, " jump"]
    entries: Float[Array, " entry"]
    removals: Float[Array, " removal"]
    samples: Float[Array, " sample"]
    """Of inputs, whose slopes change there."""
    doses: Float[Array, " dose"]

    @property
    def exist(self) -> bool:
        return any(days.size for days in self)

    def presence_on(self, day: Scalar) -> Presence:
        """A follicle is present on the day that it enters, and absent on the day that it leaves."""
        return _presence(self.entries <= day, self.removals <= day)


def events_of(model: Model) -> Events:
    def joined(parts: list[Numbers | None]) -> Float[Array, " event"]:
        arrays = [jnp.ravel(jnp.asarray(part, float)) for part in parts if part is not None]
        return jnp.concatenate(arrays) if arrays else jnp.zeros(0)

    jumps = model.jump_days()
    nodes = jax.tree.leaves(model, is_leaf=lambda node: isinstance(node, Input))
    jump_days: list[Numbers | None] = list(jumps) if isinstance(jumps, tuple | list) else [jumps]
    entry_days = getattr(model, "entry_day", None) if model.structured_by else None
    removal_days = getattr(model, "removal_day", None) if model.structured_by else None
    sampled = [node for node in nodes if isinstance(node, Input) and not isinstance(node, Doses)]
    return Events(
        jumps=joined(jump_days),
        entries=joined([entry_days]),
        removals=joined([removal_days]),
        samples=joined([node.days for node in sampled]),
        doses=joined([days for days, _ in doses_of(model).values()]),
    )


def doses_of(model: Model) -> dict[str, tuple[Float[Array, " dose"], Float[Array, "dose ..."]]]:
    """Return the days and the amounts for each dosed level, in that level's shape."""
    dosing = model.dosing()
    if not dosing:
        return {}
    levels = levels_at_start(model)
    found = {}
    for name, doses in dosing.items():
        if name not in levels:
            raise unknown_name("dosed variable", name, levels)
        require(isinstance(doses, Doses), f"dosing must return fj.Doses(days, amounts) for {name}.")
        days, amounts = doses.given()
        level = levels[name]
        _, *dose_shape = amounts.shape
        fits = tuple(dose_shape) in ((), level.shape)
        require(fits, f"Each dose of {name} must have that variable's shape.")

        # A product keeps the amount in the traced program even where it does not count.
        counts = days >= 0
        amounts = amounts.reshape(len(days), -1) * counts[:, None]
        amounts = jnp.broadcast_to(amounts, (len(days), level.size))
        found[name] = days, amounts.reshape(-1, *level.shape)
    return found


def instant_on(model: Model, day: Scalar) -> Instant:
    just_after = day + _SAME_DAY * _rounding(day)
    return Instant(day, events_of(model).presence_on(just_after))


def timeline_of(model: Model, days: Days, in_segments: bool = False) -> Timeline:
    """Without events or `in_segments`, negative days run the equations backwards."""
    if in_segments or events_of(model).exist or model.event_triggers():
        return timeline_of_segments(model, days)
    last_day = days[-1]
    span = jax.lax.stop_gradient(jnp.where(last_day == 0, _SPAN_TO_DAY_0, last_day))
    shares = days / span
    # Rounding must not pass the end, but the derivative by a day stays whole.
    shares += jax.lax.stop_gradient(jnp.minimum(shares, 1) - shares)
    whole = Segment(start=jnp.zeros_like(days), length=jnp.full_like(days, span), presence=None)
    return Timeline(whole, shares, stop_of_day=None)


def timeline_of_segments(model: Model, days: Days) -> Timeline:
    """With a segment that ends on each day, whether or not there are events."""
    events = Events(*(kind.astype(days.dtype) for kind in events_of(model)))
    if not events.exist:
        return Timeline(_segments_until(days), jnp.ones_like(days), jnp.arange(len(days)))

    # Stops on one day bound segments of length 0, which add nothing but do carry derivatives. The
    # equations can only be asked what holds just after that day, so jumps go first. Saved days go
    # last, so that they include each event and the triggers that it sets off.
    others = jnp.concatenate([events.entries, events.removals, events.samples, events.doses])
    stops = jnp.concatenate([events.jumps, others, days])
    ranks = jnp.concatenate([_earlier(events.jumps, 2), _earlier(others, 1), days])
    order = jnp.argsort(ranks, stable=True)

    # Unlike jnp.clip, this does not halve the derivative of an event on the first or the last day.
    last_day = days[-1]
    ends = jnp.where(stops > last_day, last_day, stops)
    ends = jnp.where(stops < 0, 0, ends)

    # The number of the segment that each event, and each saved day, ends.
    boundaries = list(itertools.accumulate(map(len, events)))
    *of_events, of_days = jnp.split(jnp.argsort(order), boundaries)
    places = Events(*of_events)

    segment = jnp.arange(len(stops))[:, None]
    have_entered = places.entries[None] < segment
    have_left = places.removals[None] < segment
    segments = _segments_until(ends[order])._replace(
        presence=_presence(have_entered, have_left),
        doses=_doses_at_stops(model, places.doses, stops) or None,
    )
    is_dosed = jnp.any(places.doses[None] == segment, axis=1) if segments.doses else None
    return Timeline(segments, jnp.ones_like(stops), of_days, is_dosed)


def _segments_until(ends: Float[Array, " stop"]) -> Segment:
    starts = jnp.concatenate([jnp.zeros_like(ends[:1]), ends[:-1]])
    return Segment(starts, ends - starts, None)


def _earlier(days: Array, ranks: int) -> Array:
    """Return the days, moved ahead of those that differ from them only by rounding."""
    return jnp.where(jnp.isfinite(days), days - ranks * _SAME_DAY * _rounding(days), days)


def _doses_at_stops(model: Model, places: Int[Array, " dose"], stops: Array) -> Levels:
    """Return what each dosed level gets at each stop, from the stop of each dose."""
    doses = {}
    first = 0
    for name, (_, amounts) in doses_of(model).items():
        nothing = jnp.zeros((len(stops), *amounts.shape[1:]), stops.dtype)
        own_places = places[first : first + len(amounts)]
        doses[name] = nothing.at[own_places].set(amounts.astype(stops.dtype))
        first += len(amounts)
    return doses


def _presence(entered: Array, left: Array) -> Presence:
    """An array is empty where the model has no such events."""
    if not left.size:
        return entered if entered.size else None
    return entered & ~left if entered.size else ~left


def _rounding(day: Array) -> Array:
    """Return how far rounding can move a day. On day 0 it is far less than the shortest span."""
    return _ROUNDING * jnp.finfo(day.dtype).eps * jnp.abs(day) + _SPAN_TO_DAY_0 / 1e3
