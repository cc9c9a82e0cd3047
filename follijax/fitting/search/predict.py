"""What a block of lanes predicts, with its Jacobian from one forward solve."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from follijax.fitting.problem import Stage
from follijax.fitting.space import Layout, Limits, decode
from follijax.models.arrays import Days
from follijax.models.base import Fields, Model
from follijax.models.state import Instant
from follijax.solvers.odes.block import Block
from follijax.solvers.odes.equations import Curves, series_of
from follijax.solvers.odes.hierarchy import Moments
from follijax.solvers.request import Accuracy


class Prediction(NamedTuple):
    """By series."""

    values: dict[str, Float[Array, "day column lane"]]
    slopes: dict[str, Float[Array, "day moving column lane"]]
    failed: Bool[Array, " lane"]


def predict(
    layout: Layout,
    stage: Stage,
    u: Float[Array, "lane parameter"],
    limits: Limits,
    days: Days,
    accuracy: Accuracy,
    skip: Bool[Array, " lane"],
    inputs: Fields | None = None,
) -> Prediction:
    """The stage's series, and their derivatives by its coordinates. `inputs` are those that differ between lanes."""

    def fields_at(u: Array) -> Fields:
        return {field: value.T for field, value in layout.fields_of(decode(layout, u, limits)).items()}

    def in_columns(model: Model, now: Instant, y: Moments) -> Curves:
        return {name: jnp.atleast_1d(own) for name, own in series_of(model, now, y).items() if name in stage.series}

    directions = jnp.eye(u.shape[1])[layout.indices(stage.fields)][:, None, :] * jnp.ones_like(u)[None]
    fields, tangents = jax.vmap(lambda along: jax.jvp(fields_at, (u,), (along,)), out_axes=(None, 0))(directions)
    moving = {field: tangents[field] for field in layout.following(stage.fields)}
    block = Block(layout.model, fields | (inputs or {}), days, tangents=moving, series=stage.series)
    solution = block.solve(accuracy, skip, in_columns)
    return Prediction(solution.curves, solution.slopes or {}, solution.failed)
