"""An objective as the search takes it: padded to a common shape, and cut into stages."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from follijax.conventions import SIZE
from follijax.data.cow import Cow
from follijax.errors import InputError, require
from follijax.fitting.bounds import indices_of
from follijax.fitting.objective import Objective
from follijax.fitting.observations import Grid, padded
from follijax.fitting.prior import Penalty, penalty_of
from follijax.fitting.settings import Settings
from follijax.fitting.space import Flags, Layout, Space, Vectors
from follijax.models.arrays import as_float_array
from follijax.models.base import Model, follicle_count, inputs, with_fields
from follijax.models.follicles import resized
from follijax.models.inputs import with_samples
from follijax.solvers.odes.wiring import wiring_of

_FEWEST_DAYS = 32
_PADDED_SAMPLES = 16


class Stage(NamedTuple):
    """The series that are fitted together, and the fields that move for them."""

    series: tuple[str, ...]
    fields: tuple[str, ...]

    @property
    def name(self) -> str:
        return self.series[0] if len(self.series) == 1 else "joint" if SIZE in self.series else "hormone"


@dataclasses.dataclass(frozen=True)
class Problem:
    """`space` and `grid` include empty follicles after the real ones; `real` marks the others' parameters."""

    objective: Objective
    settings: Settings
    grid: Grid
    space: Space
    penalty: Penalty
    typical: Vectors
    real: Flags
    stages: tuple[Stage, ...]
    has_own_start: bool
    """Whether the typical values are the user's, and so worth starting from."""

    @property
    def cow(self) -> Cow:
        return self.objective.cow

    @property
    def layout(self) -> Layout:
        return self.space.layout

    def moving(self, stage: Stage) -> Flags:
        return self.space.free & np.isin(np.arange(len(self.real)), self.layout.indices(stage.fields))

    def space_for(self, stage: Stage, values: Vectors) -> Space:
        return self.space.pinned(self.space.free & ~self.moving(stage), values)

    def points(self, stage: Stage) -> int:
        return sum(self.grid.count(series) for series in stage.series)

    def degrees_of_freedom(self, stage: Stage) -> int:
        """A parameter that a prior holds uses up only part of a degree, and is counted as half."""
        moving = self.moving(stage)
        return self.points(stage) - int(moving.sum()) + int(np.count_nonzero(self.penalty.precision[moving])) // 2

    def vector_of(self, parameters: Mapping[str, float]) -> Vectors:
        """With the padding."""
        return np.array([parameters.get(name, own) for name, own in zip(self.layout.names, self.typical, strict=True)])

    def model_at(self, values: Vectors) -> Model:
        """Without the padding."""
        fitted = self.layout.model_at(values, len(self.objective.follicles))
        return with_fields(fitted, inputs(self.objective.model))


def pose(cow: Cow, model: Model | None, settings: Settings) -> Problem:
    objective = Objective(cow, model, tolerance=1e-10, **settings.of_objective())
    require(
        not objective.free_arrays, f"fit cannot search {', '.join(objective.free_arrays)}. Use fj.Objective with optax."
    )
    require(objective.model.parameters(), f"{type(model).__name__} has no parameters to fit.")
    layout, follicles = Layout(padded_model(objective.model)), len(objective.follicles)
    real = np.array([slot.follicle is None or slot.follicle < follicles for slot in layout.slots.values()])
    typical = np.array(list(layout.model.parameters().values()))
    if model is None and SIZE not in objective.series:
        _require_fixed_sizes(layout, real, settings)
    space = objective.space_in(layout, typical, real)
    days = max(_FEWEST_DAYS, 1 << (len(objective.grid.days) - 1).bit_length())
    grid = padded(objective.grid, days, follicle_count(layout.model))
    stages = _stages(objective, space, settings.joint)
    penalty = penalty_of(space, objective.largest_diameter)
    return Problem(objective, settings, grid, space, penalty, typical, real, stages, has_own_start=model is not None)


def require_enough_points(problem: Problem) -> None:
    for stage in problem.stages:
        points, free = problem.points(stage), int(problem.moving(stage).sum())
        require(
            problem.degrees_of_freedom(stage) >= 0,
            f"Cow {problem.cow.label!r} has fewer points than parameters: {points} for the {free} of the {stage.name} "
            "fit. Add measurements, or fix parameters with --fix NAME=VALUE.",
        )


def padded_model(model: Model) -> Model:
    """To one of a few numbers of follicles and of samples, so that cows share compiled programs."""
    longer: dict[str, object] = {}
    for name, given in inputs(model).items():
        if given.series and given.days is not None:
            more = (0, -len(given.days) % _PADDED_SAMPLES)
            longer[name] = with_samples(
                given, *(np.pad(np.asarray(own), more, mode="edge") for own in (given.days, given.values))
            )
    count = follicle_count(model)
    if vars(type(model)).get("ignores_empty_follicles"):
        model = resized(model, count + -count % (4 if count <= 12 else 8))
        real = np.arange(follicle_count(model)) < count
        longer |= {field: as_float_array(np.asarray(getattr(model, field)) * real) for field in ("x0", "s0")}
    return with_fields(model, longer)


def _require_fixed_sizes(layout: Layout, real: Flags, settings: Settings) -> None:
    given = {k for name in (*settings.fix, *settings.free) for k in indices_of(name, layout, real)}
    missing = [layout.names[k] for k in np.flatnonzero(real).tolist() if layout.spec(k).fit == SIZE and k not in given]
    require(not missing, f"Without diameters, the size parameters must be fixed. Fix {', '.join(missing)}.")


def _stages(objective: Objective, space: Space, joint: bool) -> tuple[Stage, ...]:
    """Sizes first and then the hormones, as long as the hormones' parameters cannot move the sizes."""
    layout, series, wiring = space.layout, objective.series, wiring_of(objective.model)
    blood = tuple(name for name in series if name != SIZE)
    move_sizes, move_blood = wiring.sources_of(set(series) - set(blood)), wiring.sources_of(blood)
    free = [field for field, span in layout.span.items() if space.free[span].any()]
    for field in free:
        if layout.specs[field].fit is None and field not in move_sizes | move_blood and not blood:
            raise InputError(f"{field} cannot be fitted: sizes do not depend on it, and there is no estradiol.")
    # Fixed fields stay in their stage, so that fixing one does not need another program.
    fields = [field for field, spec in layout.specs.items() if spec.fit in series or field in free]
    for_blood = [
        field
        for field in fields
        if layout.specs[field].fit in blood
        or (blood and field not in move_sizes and (field in move_blood or not layout.specs[field].fit))
    ]
    if joint or not blood or blood == series or move_sizes & set(for_blood) & set(free):
        split = {series: fields}
    else:
        split = {(SIZE,): [field for field in fields if field not in for_blood], blood: for_blood}
    # A stage with nothing to move still scores its series, through a field that it leaves as it is.
    spare = [field for field in layout.specs if field not in free][:1] or list(layout.specs)[:1]
    return tuple(Stage(own, tuple(moving or spare)) for own, moving in split.items())
