"""The one compiled program of a fit: the curves of a block of members, with some derivatives.

Values, directions, days and accuracy are all arguments. So every stage, profile and bootstrap of a
fit shares this program, and so do all animals of one padded shape.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from follijax.models.arrays import AnyArray
from follijax.models.base import Fields, Model, with_fields
from follijax.models.state import Instant
from follijax.runtime.compiling import compiled
from follijax.solvers.curves import Binning, solve_curves
from follijax.solvers.odes.block import Block, BlockSolution, MemberFlags, all_finite
from follijax.solvers.odes.equations import Curves, curves_of, series_of
from follijax.solvers.odes.hierarchy import Moments
from follijax.solvers.request import Accuracy, Request

MATURITIES = "<s>"
"""Among the series: each follicle's maturity, for pictures."""


@compiled
def solve_members(
    model: Model,
    fields: Fields,
    tangents: Fields,
    days: Float[Array, "day member"] | AnyArray,
    accuracy: Accuracy,
    skip: MemberFlags | AnyArray,
    series: tuple[str, ...],
) -> BlockSolution:
    """Solve for the series, and for their derivatives along the `tangents`.

    The fields have the member as their last axis, and the tangents also the direction as their
    first. The curves have the axes day, column and member, and the slopes a direction after the day.
    """

    def in_columns(model: Model, now: Instant, y: Moments) -> Curves:
        curves = dict(series_of(model, now, y))
        if MATURITIES in series:
            curves[MATURITIES] = curves_of(model, now, y)["s"]
        return {name: jnp.atleast_1d(curves[name]) for name in series}

    solved = [name for name in series if name != MATURITIES]
    block = Block(model, fields, days, accuracy, tangents=tangents, series=solved)
    return block.solve(skip, in_columns)


@compiled
def solve_on_a_grid(
    model: Model,
    fields: Fields,
    tangents: Fields,
    request: Request,
    binning: Binning | None,
    series: tuple[str, ...],
) -> BlockSolution:
    """Return the same from densities. A grid's stability sets its steps, so there is one member."""
    fields, tangents = jax.tree.map(lambda array: array[..., 0], (fields, tangents))

    def curves_at(moving: Fields) -> Curves:
        curves, _ = solve_curves(with_fields(model, fields | moving), request, binning)
        return {name: curves[name].reshape(len(request.days), -1, 1) for name in series}

    def along(direction: Fields) -> tuple[Curves, Curves]:
        return jax.jvp(curves_at, ({field: fields[field] for field in tangents},), (direction,))

    curves, slopes = jax.vmap(along, out_axes=(None, 1))(tangents)
    return BlockSolution(curves, slopes, None, ~all_finite(curves, 1), jnp.zeros(1, bool))
