"""Applying a model's equations to every member of a block, with their derivatives.

The member is the last axis of every array. The model's dependencies say which parts of the state
need solving at all, which differ between members, and which have derivatives.
"""

import functools
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from follijax.models.base import Fields, Model, with_fields
from follijax.runtime.members_last import MEMBER, map_members
from follijax.solvers.odes.dependencies import dependencies_of
from follijax.solvers.odes.equations import start_of
from follijax.solvers.odes.hierarchy import Moments
from follijax.solvers.odes.powers import traced_with_safe_powers


class WithSlopes(eqx.Module):
    """Some values, and their derivatives with a first axis of directions, if there are any."""

    values: PyTree
    slopes: PyTree


class MemberEquations:
    """The members of `model` that differ in `fields`.

    Args:
        model: gives all that the members share.
        fields: the values that differ.
        tangents: the directions of the derivatives, for some of the fields, along a first axis.
        series: if given, only what these depend on is solved.
        all_differ: whether every part of the state differs, whatever it depends on.
        all_move: whether every part that is solved has derivatives, whatever it depends on.
        dtype: that of the state.

    Attributes:
        axes: for each part of the state, `MEMBER` or None if the members share it.
        start: the state on day 0.
    """

    def __init__(
        self,
        model: Model,
        fields: Fields,
        tangents: Fields,
        series: Sequence[str] | None,
        *,
        all_differ: bool,
        all_move: bool,
        dtype: jnp.dtype,
    ) -> None:
        self._model = model
        self._fields = fields
        self._tangents = tangents

        dependencies = dependencies_of(model)
        every_part = jax.tree.map(lambda _: True, dependencies.moved_by(()))
        needs_all = series is None or dependencies.has_doses or dependencies.has_triggers
        self._is_solved = dependencies.needed_for(series or ())
        if needs_all or not any(jax.tree.leaves(self._is_solved)):  # A solve needs some state.
            self._is_solved = every_part
        moves = every_part if all_move else dependencies.moved_by(tangents)
        self._has_slopes = jax.tree.map(bool.__and__, self._is_solved, moves)
        differs = every_part if all_differ else dependencies.moved_by(fields)
        self.axes = jax.tree.map(lambda varies: MEMBER if varies else None, differs)

        def start_of_all(fields: Fields) -> Moments:
            y = self.map(start_of, fields, (), (), self.axes)
            return jax.tree.map(lambda part: part.astype(dtype), y)

        whole_start = self.differentiated(start_of_all)
        self._whole_start = whole_start.values
        self.start = self.trimmed(whole_start)

    def map(
        self, function: Callable, fields: Fields, arguments: tuple, axes: tuple, result_axes: PyTree
    ) -> PyTree:
        """Return `function(model, *arguments)` for each member."""

        def of_one(fields: Fields, *arguments: PyTree) -> PyTree:
            return function(with_fields(self._model, fields), *arguments)

        return map_members(of_one, (fields, *arguments), (MEMBER, *axes), result_axes)

    def differentiated(
        self, function: Callable, *arguments: WithSlopes, is_start: ArrayLike = False
    ) -> WithSlopes:
        """Return `function(fields, *arguments)`, with its derivative along each direction."""
        values = [argument.values for argument in arguments]
        if not self._tangents:
            return WithSlopes(function(self._fields, *values), None)

        def of_moving(fields: Fields, *values: PyTree) -> PyTree:
            return function(self._fields | fields, *values)

        point = ({name: self._fields[name] for name in self._tangents}, *values)
        safe_function = traced_with_safe_powers(of_moving, *point)

        def along(*direction: PyTree) -> tuple[PyTree, PyTree]:
            return jax.jvp(functools.partial(safe_function, is_start=is_start), point, direction)

        slopes = [argument.slopes for argument in arguments]
        return WithSlopes(*jax.vmap(along, out_axes=(None, 0))(self._tangents, *slopes))

    def moving_parts(self, y: WithSlopes) -> WithSlopes:
        """Return only the parts of a state that have slopes."""
        return WithSlopes(self._with_slopes_only(y.values), y.slopes)

    def whole(self, y: Moments, moving: Moments | None = None) -> Moments:
        """Parts that are not solved are never read, so their initial values can stand in."""
        given = [y] if moving is None else [moving, y]
        return eqx.combine(*given, self._whole_start)

    def trimmed(self, y: WithSlopes) -> WithSlopes:
        """Return the parts of a whole state that are solved, and the slopes that are."""
        return WithSlopes(eqx.filter(y.values, self._is_solved), self._with_slopes_only(y.slopes))

    def with_member_axis(self, y: Moments) -> Moments:
        """Give each shared part a member axis of length 1."""

        def of_part(part: Array | None, axis: int | None) -> Array | None:
            return part[..., None] if part is not None and axis is None else part

        return jax.tree.map(of_part, y, self.axes, is_leaf=lambda node: node is None)

    def _with_slopes_only(self, y: Moments | None) -> Moments | None:
        if not self._tangents:
            return None
        return jax.tree.map(lambda keeps, part: part if keeps else None, self._has_slopes, y)
