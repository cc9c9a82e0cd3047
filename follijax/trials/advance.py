"""Advancing a cohort with the general block solver, which knows nothing of this model."""

import dataclasses
from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from follijax.errors import ComputationError
from follijax.models.base import Fields, Model, with_fields
from follijax.models.closed_cycle import ClosedCycle
from follijax.models.inputs import Doses
from follijax.models.state import PRESENT, Instant, Levels
from follijax.runtime.compiling import compiled
from follijax.solvers.odes.block import Block
from follijax.solvers.odes.equations import Curves, series_of
from follijax.solvers.odes.hierarchy import Moments
from follijax.solvers.request import Accuracy
from follijax.trials.cohort import Advanced, ByCow, Ovaries

TOLERANCE = 1e-4
_MOST_STEPS, _FIRST_STEP = 5000, 0.35
_PRECISION = "float32"
SOLVER = "Tsit5"


class _Resumed(ClosedCycle):
    """The closed cycle, started from the state at which an earlier solve ended."""

    levels: Levels | None = eqx.field(default=None, kw_only=True)
    occupied: Float[Array, " slot"] | None = eqx.field(default=None, kw_only=True)

    def initial_hormones(self) -> Mapping[str, ArrayLike]:
        return self.levels or {}

    def initially_present(self) -> ArrayLike:
        return self.occupied  # type: ignore[return-value]


def advance(
    model: ClosedCycle,
    traits: Mapping[str, ByCow],
    ovaries: Ovaries,
    dose: Float[np.ndarray, " treatment"],
    lengths: ByCow,
    tolerance: float = TOLERANCE,
) -> Advanced:
    """Solve each cow for her own length of time. This is the usual `Engine` of a cohort."""
    by_cow = {
        "x0": ovaries.x,
        "s0": ovaries.x * ovaries.s_bar,
        "vigour": ovaries.vigour,
        "fsh_need": ovaries.fsh_need,
        "occupied": 1.0 * (ovaries.number > 0),
        "levels": ovaries.levels,
        **traits,
    }
    accuracy = Accuracy.of(tolerance, _MOST_STEPS, _PRECISION, first_step=_FIRST_STEP, solver=SOLVER)
    by_cow, dose, lengths = jax.tree.map(lambda array: np.asarray(array, _PRECISION), (by_cow, dose, lengths))
    result, failed = jax.device_get(_solve(model, by_cow, dose, lengths, accuracy))
    if failed.any():
        raise ComputationError(
            f"The equations of {failed.sum()} simulated cow(s) could not be solved. "
            "Check the model's parameters and the protocol's amounts."
        )
    return result._replace(present=result.present > 0)


@compiled
def _solve(
    model: ClosedCycle, by_cow: Fields, dose: Array, lengths: Array, accuracy: Accuracy
) -> tuple[Advanced, Bool[Array, " cow"]]:
    model = jax.tree.map(lambda array: array.astype(lengths.dtype), model)
    shared = {field.name: getattr(model, field.name) for field in dataclasses.fields(model)}
    first = jax.tree.map(lambda values: values[0], by_cow)
    one_cow = object.__new__(_Resumed)
    vars(one_cow).update(shared | first | {"entry_day": None, "removal_day": None})
    one_cow = with_fields(one_cow, {"protocol": Doses([0.0], dose[None]), "protocol_day": jnp.zeros((), lengths.dtype)})
    fields = jax.tree.map(lambda values: jnp.moveaxis(values, 0, -1), by_cow)
    solution = Block(one_cow, fields, lengths[None], accuracy).solve(jnp.zeros(len(lengths), bool), _end_state)
    return jax.tree.map(lambda values: jnp.moveaxis(values[0], -1, 0), Advanced(**solution.curves)), solution.failed  # type: ignore[arg-type]


def _end_state(model: Model, now: Instant, y: Moments) -> Curves:
    levels = {name: level for name, level in y.levels.items() if name != PRESENT}
    series = {name: value for name, value in series_of(model, now, y).items() if not value.ndim}
    state = Advanced(jnp.exp(y.log_x), jnp.exp(y.log_s_bar), y.levels[PRESENT], levels, series)  # type: ignore[arg-type]
    return state._asdict()
