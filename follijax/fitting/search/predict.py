"""The predictions of a block of members, with their Jacobian from one forward solve."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from follijax.fitting.problem import Stage
from follijax.fitting.space import Space
from follijax.models.arrays import Days
from follijax.models.base import Fields, Model
from follijax.models.state import Instant
from follijax.solvers.odes.block import Block, BlockSolution, MemberFlags
from follijax.solvers.odes.equations import Curves, series_of
from follijax.solvers.odes.hierarchy import Moments
from follijax.solvers.request import Accuracy


def decoded(
    space: Space, stage: Stage, coordinates: Float[Array, "member parameter"]
) -> tuple[Float[Array, "member parameter"], Float[Array, "moving member parameter"]]:
    """Return the parameters' values, and their derivatives by the stage's coordinates."""
    directions = jnp.eye(coordinates.shape[1])[space.indices(stage.fields)][:, None] * jnp.ones_like(coordinates)[None]
    return jax.vmap(lambda along: jax.jvp(space.decode, (coordinates,), (along,)), out_axes=(None, 0))(directions)


def predict(
    space: Space,
    stage: Stage,
    coordinates: Float[Array, "member parameter"],
    days: Days,
    accuracy: Accuracy,
    skip: MemberFlags,
    inputs: Fields | None = None,
) -> BlockSolution:
    """Solve for the stage's series, and for their derivatives by its coordinates.

    The curves have the axes (day, column, member), and the slopes (day, moving, column, member).
    `inputs` are the model's inputs that differ between members.
    """

    def in_columns(model: Model, now: Instant, y: Moments) -> Curves:
        return {name: jnp.atleast_1d(own) for name, own in series_of(model, now, y).items() if name in stage.series}

    values, tangents = decoded(space, stage, coordinates)
    fields = {field: value.T for field, value in space.fields_of(values).items()}
    moving = {f: jax.vmap(jnp.transpose)(space.fields_of(tangents)[f]) for f in space.moved_with(stage.fields)}
    block = Block(space.model, fields | (inputs or {}), days, tangents=moving, series=stage.series)
    return block.solve(accuracy, skip, in_columns)
