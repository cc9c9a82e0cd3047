"""The predictions of a block of members, with their Jacobian from one forward solve."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from follijax.fitting.problem import Stage
from follijax.fitting.space import Space
from follijax.models.arrays import Days
from follijax.models.base import Fields, Model, with_fields
from follijax.models.state import Instant
from follijax.solvers.curves import Binning, solve_curves
from follijax.solvers.odes.block import Block, BlockSolution, MemberFlags, all_finite
from follijax.solvers.odes.equations import Curves, series_of
from follijax.solvers.odes.hierarchy import Moments
from follijax.solvers.request import Accuracy, Request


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
    binning: Binning | None = None,
) -> BlockSolution:
    """Solve for the stage's series, and for their derivatives by its coordinates.

    The curves have the axes (day, column, member), and the slopes (day, moving, column, member).
    `inputs` are the model's inputs that differ between members.
    """

    def in_columns(model: Model, now: Instant, y: Moments) -> Curves:
        return {name: jnp.atleast_1d(curve) for name, curve in series_of(model, now, y).items() if name in stage.series}

    values, tangents = decoded(space, stage, coordinates)
    fields = {field: value.T for field, value in space.fields_of(values).items()}
    moving = {f: jax.vmap(jnp.transpose)(space.fields_of(tangents)[f]) for f in space.moved_with(stage.fields)}
    if stage.cells:
        return _on_a_grid(
            space.model, stage, fields, moving, Request(days, accuracy.tolerance, cells=stage.cells), binning
        )
    accuracy = accuracy._replace(floor=stage.floor, solver=stage.solver)
    block = Block(space.model, fields | (inputs or {}), days, accuracy, tangents=moving, series=stage.series)
    return block.solve(skip, in_columns)


def _on_a_grid(
    model: Model, stage: Stage, fields: Fields, tangents: Fields, request: Request, binning: Binning | None
) -> BlockSolution:
    """A grid's steps are set by its stability, so its block has a single member."""
    fields, tangents = jax.tree.map(lambda array: array[..., 0], (fields, tangents))

    def series(moving: Fields) -> Curves:
        curves, _ = solve_curves(
            with_fields(model, fields | moving), request._replace(solver=stage.solver), binning
        )
        return {name: curves[name].reshape(len(request.days), -1, 1) for name in stage.series}

    def along(direction: Fields) -> tuple[Curves, Curves]:
        return jax.jvp(series, ({field: fields[field] for field in tangents},), (direction,))

    curves, slopes = jax.vmap(along, out_axes=(None, 1))(tangents)
    return BlockSolution(curves, slopes, None, ~all_finite(curves, 1), jnp.zeros(1, bool))
