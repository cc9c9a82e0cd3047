"""Finding the peak of each level while a block is solved, from each step's interpolant."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from follijax.models.state import Levels
from follijax.solvers.odes.control_flow import by_member
from follijax.solvers.odes.runge_kutta import PerMember, RungeKutta, Step
from follijax.solvers.odes.system import Observer
from follijax.solvers.odes.timeline import Segment

_NEWTON_STEPS = 2


class Peak(NamedTuple):
    height: PerMember
    day: PerMember

    def beaten(self, height: Array, day: Array) -> "Peak":
        higher = height > self.height
        return Peak(jnp.where(higher, height, self.height), jnp.where(higher, day, self.day))


def _horner(coefficients: tuple[Array, ...], place: Array) -> Array:
    """Evaluate a polynomial whose constant term comes first."""
    value = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        value = coefficient + place * value
    return value


class PeakFinder(Observer):
    """Remembers the highest value so far of each of the levels that `levels_in` picks."""

    def __init__(
        self, method: RungeKutta, levels_in: Callable[[PyTree], Levels], start: PyTree, members: int
    ) -> None:
        self._method = method
        self._levels_in = levels_in
        self._first_levels = {
            name: jnp.broadcast_to(level, (*level.shape[:-1], members))
            for name, level in levels_in(start).items()
        }

    def first_memory(self) -> dict[str, Peak]:
        return {name: Peak(y, jnp.zeros_like(y)) for name, y in self._first_levels.items()}

    def after_step(
        self, memory: dict[str, Peak], segment: Segment, step: Step, within: PerMember, y: PyTree
    ) -> dict[str, Peak]:
        starts, ends, slopes, lasts = map(self._levels_in, (step.start, step.end, step.slopes, y))
        peaks = {}
        for name, peak in memory.items():
            of_level = Step(
                step.time, step.length, starts[name], ends[name], slopes[name], in_block=True
            )
            height, place = self._highest(of_level, by_member(within, peak.day), lasts[name])
            first_day = by_member(segment.start + segment.length * step.time, peak.day)
            days = by_member(segment.length * step.length, peak.day)
            # The start is no earlier step's end if a dose or a trigger has raised the level.
            peak = peak.beaten(starts[name], first_day)
            peaks[name] = peak.beaten(height, first_day + days * place)
        return peaks

    def _highest(self, step: Step, counts: Array, last: Array) -> tuple[Array, Array]:
        """Return a level's maximum and its place, up to the point that `counts`."""
        length = by_member(step.length, step.start)
        rise = length * step.slope(0)
        fall = length * step.slope(-1)
        turns = (rise > 0) & (fall < 0)
        at_the_end = last, jnp.broadcast_to(counts, last.shape)

        def on_the_quartic() -> tuple[Array, Array]:
            """It passes through the step's start, middle and end, with the slopes at the ends."""
            middle = step.state(self._method.weights_at(jnp.asarray(0.5, last.dtype)))
            whole = step.end - step.start - rise
            half = middle - step.start - rise / 2
            bend = fall - rise
            square = 16 * half - 5 * whole + bend
            cube = 14 * whole - 32 * half - 3 * bend
            fourth = 16 * half - 8 * whole + 2 * bend

            quartic = (step.start, rise, square, cube, fourth)
            first_derivative = (rise, 2 * square, 3 * cube, 4 * fourth)
            second_derivative = (2 * square, 6 * cube, 12 * fourth)

            # Newton's method starts where a parabola with the same slopes would turn.
            place = rise / jnp.where(turns, rise - fall, 1)
            for _ in range(_NEWTON_STEPS):
                slope = _horner(first_derivative, place)
                curvature = _horner(second_derivative, place)
                place -= slope / jnp.where(curvature < 0, curvature, -jnp.inf)
                place = jnp.clip(place, 0, 1)
            top = _horner(quartic, place)
            is_inside = turns & (top > last) & (place < counts)
            return jnp.where(is_inside, top, last), jnp.where(is_inside, place, counts)

        # In most steps, no member turns.
        return jax.lax.cond(jnp.any(turns), on_the_quartic, lambda: at_the_end)
