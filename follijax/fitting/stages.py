"""Splitting a fit into stages, each of which moves its own parameters to follow its own series."""

from collections.abc import Collection
from typing import NamedTuple

from follijax.conventions import SIZE
from follijax.errors import require
from follijax.fitting.settings import FOLLOWS_LEVEL
from follijax.fitting.space import Space
from follijax.solvers.odes.dependencies import Dependencies

_LOW_LEVELS = 1e-6  # As a share of the peak.


class Stage(NamedTuple):
    """A part of a fit.

    Attributes:
        series: those that are fitted together.
        noise: the kind of noise of each.
        fields: the fields that move for them.
        cells: the size of the grid, if the series need a density.
    """

    series: tuple[str, ...]
    noise: tuple[str, ...]
    fields: tuple[str, ...]
    cells: int | None = None

    @property
    def name(self) -> str:
        if len(self.series) == 1:
            return self.series[0]
        return "joint" if SIZE in self.series else "hormone"

    @property
    def floor(self) -> float:
        """The `Accuracy.floor`.

        Where noise follows the level, low levels must be solved closely.
        """
        return _LOW_LEVELS if set(FOLLOWS_LEVEL) & set(self.noise) else 1.0


def fields_by_series(
    series: tuple[str, ...],
    space: Space,
    dependencies: Dependencies,
    *,
    joint: bool,
    on_a_grid: bool,
) -> dict[tuple[str, ...], list[str]]:
    """Return the series of each stage, with the fields that move for them.

    Sizes come first and then the hormones, as long as the hormones' parameters cannot move the
    sizes.
    """
    blood = tuple(name for name in series if name != SIZE)
    move_sizes = dependencies.sources_of(set(series) - set(blood))
    move_blood = dependencies.sources_of(blood)
    free = space.free_fields()
    if not blood:
        _require_felt(space, free, move_sizes)

    # Fixed fields stay in their stage, so that fixing one does not need another program. But on a
    # grid, each derivative costs a whole solve.
    fields = []
    for field, spec in space.specs.items():
        if field in free or (spec.fit in series and not on_a_grid):
            fields.append(field)

    def is_for_blood(field: str) -> bool:
        fitted_to = space.specs[field].fit
        if fitted_to in blood:
            return True
        if not blood or field in move_sizes:
            return False
        return field in move_blood or not fitted_to

    for_blood = [field for field in fields if is_for_blood(field)]
    for_sizes = [field for field in fields if field not in for_blood]
    has_both_kinds = bool(blood) and blood != series
    are_tied = move_sizes & set(for_blood) & set(free)
    if joint or are_tied or not has_both_kinds:
        split = {series: fields}
    else:
        split = {(SIZE,): for_sizes, blood: for_blood}

    # A stage with nothing to move still scores its series, through a field that it leaves as it is.
    fixed = [field for field in space.specs if field not in free]
    spare, *_ = fixed or space.specs
    return {own_series: moving or [spare] for own_series, moving in split.items()}


def _require_felt(space: Space, free: list[str], move_sizes: Collection[object]) -> None:
    for field in free:
        require(
            space.specs[field].fit is not None or field in move_sizes,
            f"{field} cannot be fitted: sizes do not depend on it, and there is no estradiol.",
        )
