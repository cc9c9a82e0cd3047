"""The loss of some points of the search, with its gradient and information.

The noise is estimated afresh at each point. Since it maximises the likelihood there, its own change
adds nothing to the gradient. All of this works on NumPy arrays, and can also be traced.
"""

import dataclasses
import functools
import operator
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from follijax.fitting.likelihood import (
    Readings,
    as_rows,
    estimate_noise,
    loss_of,
    row_terms,
    standard_deviation,
)
from follijax.fitting.problem import Problem
from follijax.fitting.search.outcome import Effort, Outcome
from follijax.fitting.search.predictions import Solved, solve
from follijax.fitting.settings import FOLLOWS_LEVEL
from follijax.fitting.space import Priors, Space, Vectors
from follijax.fitting.stages import Stage
from follijax.models.arrays import AnyArray, namespace

Position = Float[np.ndarray, "member free"]
"""The coordinates that a descent moves."""


@dataclasses.dataclass(frozen=True)
class _Terms:
    """A negative log-likelihood of each member, with its gradient and Gauss–Newton Hessian."""

    value: AnyArray
    gradient: AnyArray
    information: AnyArray

    def __add__(self, other: "_Terms") -> "_Terms":
        return _Terms(
            self.value + other.value,
            self.gradient + other.gradient,
            self.information + other.information,
        )


@dataclasses.dataclass(frozen=True)
class Landscape:
    """What a descent moves over.

    The arrays, and those of `space` and `readings`, have a member axis.

    Attributes:
        problem: the animal and her model.
        stage: the series that count.
        space: the bounds and priors.
        readings: the data.
        origin: all coordinates at the start.
        free: the entries of the vector that are free in any member.
        lower: the bounds of the position. They are equal where a member holds that entry.
        upper: the same from above.
    """

    problem: Problem
    stage: Stage
    space: Space
    readings: dict[str, Readings]
    origin: Vectors
    free: np.ndarray
    lower: Position
    upper: Position

    @classmethod
    def around(
        cls,
        starts: Vectors,
        problem: Problem,
        stage: Stage,
        space: Space,
        readings: dict[str, Readings],
    ) -> Self:
        ratios = space.ratios(starts)
        space = space.map(lambda array: np.broadcast_to(array, ratios.shape))
        of_stage = space.indices(stage.fields)
        free = of_stage[space.free[:, of_stage].any(axis=0)]
        # A fixed parameter gets its value from the space, and that may be infinite.
        origin = np.where(space.free, space.coordinates(ratios), 0)
        lower = np.where(space.free, space.coordinates(space.lower), 0)
        upper = np.where(space.free, space.coordinates(space.upper), 0)

        def for_each_start(array: np.ndarray) -> np.ndarray:
            return np.broadcast_to(array, (len(starts), *array.shape[-2:]))

        series = {name: jax.tree.map(for_each_start, readings[name]) for name in stage.series}
        return cls(problem, stage, space, series, origin, free, lower[:, free], upper[:, free])

    @property
    def start(self) -> Position:
        return self.origin[:, self.free]

    @property
    def points(self) -> Float[np.ndarray, " member"]:
        counts = [data.measured.sum(axis=(1, 2)).clip(1) for data in self.readings.values()]
        return functools.reduce(operator.add, counts)

    def of_members(self, members: AnyArray) -> Self:
        def take(array: np.ndarray) -> AnyArray:
            return namespace(members).asarray(array)[members]

        return dataclasses.replace(
            self,
            space=self.space.map(take),
            readings=jax.tree.map(take, self.readings),
            origin=take(self.origin),
            lower=take(self.lower),
            upper=take(self.upper),
        )

    def at(self, position: Position, effort: Effort, *, with_slopes: bool = True) -> Outcome:
        """Return each member's loss, with its gradient and information by the position."""
        xp = namespace(position)
        coordinates = self._coordinates_at(position)
        values = self.space.decode(coordinates)
        moving = self.free if with_slopes else self.free[:0]
        directions = self.space.directions(coordinates, moving)
        solved = solve(self.problem, self.stage, values, directions, effort)

        with np.errstate(all="ignore"):  # A member that failed is NaN.
            terms, noise = self._of_data(solved)
            if self.space.prior is not None:
                terms += self._of_priors(self.space.prior, values, directions)
            has_value = ~solved.failed & xp.isfinite(terms.value)
            is_usable = has_value & xp.isfinite(terms.information).all(axis=(1, 2))
            loss = xp.where(is_usable, loss_of(terms.value, self.points), np.inf)

        gradient = terms.gradient
        information = terms.information
        if not with_slopes:
            gradient = xp.zeros(position.shape)
            information = xp.zeros((*position.shape, len(self.free)))
        return Outcome(
            values=values,
            loss=loss,
            gradient=xp.where(is_usable[:, None], gradient, 0),
            information=xp.where(is_usable[:, None, None], information, 0),
            predicted={name: solved.curves[name] for name in self.stage.series},
            noise=noise,
            converged=xp.zeros(len(position), bool),
            exhausted=solved.exhausted.astype(int),
            undefined=(has_value & ~is_usable).astype(int),
        )

    def _coordinates_at(self, position: Position) -> AnyArray:
        if namespace(position) is not np:
            return jnp.asarray(self.origin).at[:, self.free].set(position)
        coordinates = self.origin.copy()
        coordinates[:, self.free] = position
        return coordinates

    def _of_data(self, solved: Solved) -> tuple[_Terms, dict[str, AnyArray]]:
        """Return the terms of all series together, and each one's noise."""
        terms = []
        noise = {}
        for name, kind in zip(self.stage.series, self.stage.noise, strict=True):
            rows = self.readings[name].rows()
            predicted = as_rows(solved.curves[name])
            slopes = as_rows(solved.slopes[name])
            noise[name] = estimate_noise(kind, rows, predicted)
            terms.append(_of_series(kind, rows, predicted, slopes, noise[name]))
        return functools.reduce(operator.add, terms), noise

    def _of_priors(self, priors: Priors, values: Vectors, directions: AnyArray) -> _Terms:
        # The priors of other stages are constant here, and would only shift the loss.
        is_of_stage = self.space.belongs_to(self.stage.fields)[None]
        residuals = priors.residuals(values) * is_of_stage
        by_value = priors.slopes(values) * is_of_stage
        slopes = directions * by_value[:, None]
        return _Terms(
            value=(residuals**2).sum(axis=1) / 2,
            gradient=(slopes @ residuals[..., None])[..., 0],
            information=slopes @ slopes.swapaxes(1, 2),
        )


def _of_series(
    kind: str, rows: Readings, predicted: AnyArray, slopes: AnyArray, noise: AnyArray
) -> _Terms:
    xp = namespace(predicted)
    deviation = standard_deviation(noise, predicted)
    terms = row_terms(kind, rows, predicted, deviation)
    score = terms.score
    if kind in FOLLOWS_LEVEL:  # The noise then moves with the prediction.
        log_deviation_slope = noise[:, 1:] ** 2 * predicted / deviation**2
        score = score + terms.by_deviation * log_deviation_slope
    counts = terms.weight > 0
    slopes = xp.where(counts[:, None], slopes, 0)
    score = xp.where(counts, score, 0)
    gradient = (slopes @ score[..., None])[..., 0]
    information = (slopes * terms.weight[:, None]) @ slopes.swapaxes(1, 2)
    return _Terms(xp.sum(terms.value, axis=1), gradient, information)
