"""The one compiled program of a fit: the curves of a block of members, with some derivatives.

Values, directions, days and accuracy are all arguments. So every stage, profile and bootstrap of a
fit shares this program, and so do all animals of one padded shape.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from follijax.fitting.space import fields_in
from follijax.models.arrays import AnyArray
from follijax.models.base import Fields, Model, with_fields
from follijax.models.state import Instant
from follijax.runtime.compiling import compiled, compiled_around_one_kernel
from follijax.solvers.curves import Binning, solve_curves
from follijax.solvers.odes.block import Block, BlockSolution, all_finite
from follijax.solvers.odes.control_flow import row_of
from follijax.solvers.odes.equations import Curves, curves_of, series_of
from follijax.solvers.odes.hierarchy import Moments
from follijax.solvers.request import Accuracy, Request

MATURITIES = "<s>"
"""Among the series: each follicle's maturity, for pictures."""


class MemberInputs(NamedTuple):
    """What differs between the members of a block. Few large arrays make a call quick.

    Attributes:
        values: all parameters, in the order of the model's `Space`.
        directions: the changes in those, along which the derivatives are taken.
        days: those to save.
        skip: which members only fill the block.
        inputs: each member's own inputs, if they are not the model's.
    """

    values: Float[AnyArray, "member parameter"]
    directions: Float[AnyArray, "member direction parameter"]
    days: Float[AnyArray, "member day"]
    skip: Bool[AnyArray, " member"]
    inputs: Fields | None = None

    def fields(self, model: Model) -> Fields:
        return fields_in(model, self.values) | (self.inputs or {})

    def tangents(self, model: Model, moving: tuple[str, ...]) -> Fields:
        changes = fields_in(model, self.directions)
        return {name: changes[name] for name in moving}


@compiled_around_one_kernel
def solve_members(
    model: Model,
    members: MemberInputs,
    moving: tuple[str, ...],
    accuracy: Accuracy,
    series: tuple[str, ...],
) -> BlockSolution:
    """Solve for the series, and for their derivatives by the `moving` fields.

    The curves have the axes day, column and member. The slopes have a direction after the day.
    """

    def in_columns(model: Model, now: Instant, y: Moments) -> Curves:
        curves = dict(series_of(model, now, y))
        if MATURITIES in series:
            curves[MATURITIES] = curves_of(model, now, y)["s"]
        return {name: jnp.atleast_1d(curves[name]) for name in series}

    given = members.fields(model), members.tangents(model, moving), members.days
    fields, tangents, days = jax.tree.map(lambda array: jnp.moveaxis(array, 0, -1), given)
    observed = [name for name in series if name != MATURITIES]
    block = Block(model, fields, days, accuracy, tangents=tangents, series=observed)
    solution = block.solve(members.skip, in_columns)
    if solution.slopes is None:
        return solution
    return solution._replace(slopes={name: solution.slopes[name] for name in observed})


@compiled
def solve_on_a_grid(
    model: Model,
    member: MemberInputs,
    moving: tuple[str, ...],
    request: Request,
    binning: Binning | None,
    series: tuple[str, ...],
) -> BlockSolution:
    """Return the same from densities. A grid's stability sets its steps, so there is one member."""
    fields = row_of(member.fields(model), 0)
    tangents = row_of(member.tangents(model, moving), 0)
    point = {name: fields[name] for name in moving}

    def curves_at(point: Fields) -> Curves:
        curves, _ = solve_curves(with_fields(model, fields | point), request, binning)
        return {name: curves[name].reshape(len(request.days), -1, 1) for name in series}

    def along(direction: Fields) -> tuple[Curves, Curves]:
        return jax.jvp(curves_at, (point,), (direction,))

    curves, slopes = jax.vmap(along, out_axes=(None, 1))(tangents)
    failed = ~all_finite(curves, members=1)
    return BlockSolution(curves, slopes, peaks=None, failed=failed, exhausted=jnp.zeros(1, bool))
