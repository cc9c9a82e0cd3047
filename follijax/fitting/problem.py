"""A fitting problem: one cow's observations, a model shaped to her, and its parameter space."""

import copy
import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import NamedTuple, Self

import jax
import numpy as np

from follijax.conventions import ESTRADIOL, MATURITY, SIZE
from follijax.data.cow import Cow
from follijax.data.linking import linked
from follijax.errors import InputError, TooFewData, require, unknown_name
from follijax.fitting.binding import bound_to, dose_days, follicles_of, padded_model
from follijax.fitting.bounds import indices_of, space_of
from follijax.fitting.observations import binning_of, observations_of, on_grid
from follijax.fitting.settings import COUNTS, LEAST_SQUARES, Settings
from follijax.fitting.space import Flags, Space, Vectors
from follijax.models.base import (
    Model,
    check_values,
    follicle_count,
    inputs,
    slots,
    specs,
    with_fields,
)
from follijax.models.parameters import DAY
from follijax.models.presets import preset
from follijax.solvers.age_trajectory import AGE_CELLS
from follijax.solvers.curves import HISTOGRAM_CELLS
from follijax.solvers.odes.dependencies import dependencies_of, has_odes
from follijax.solvers.request import EXPLICIT, IMPLICIT

_FEWEST_DAYS = 32
_MANY_PARAMETERS = 24
# What is tried in turn while solves run out of steps: a solver, and the steps that are added to each budget.
_ESCALATION = ((EXPLICIT, 0), (EXPLICIT, 400), (IMPLICIT, 500), (IMPLICIT, 20_000))


class Stage(NamedTuple):
    """The series that are fitted together, the kind of noise of each, and the fields that move for them.

    `cells` is the size of the grid if the series need a density, and otherwise None.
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
        """The solver's `Accuracy.floor`. Where the noise follows the level, low levels must be solved closely."""
        return 1e-6 if {"proportional", "combined"} & set(self.noise) else 1.0


@dataclasses.dataclass
class _Escalation:
    """What a problem has needed so far. Copies of the problem share it."""

    level: int = 0
    solves_stages_apart: bool = False


@functools.cache
def _default_model() -> Model:
    with jax.ensure_compile_time_eval():  # The first problem may be posed inside a trace.
        return preset("cow419-wave1")


class Problem:
    """What `fit`, `pool` and `Objective` work on.

    With `padded`, empty follicles and repeated days are added up to one of a few common shapes, so
    that cows share compiled programs.

    Attributes:
        cow: the record between `from_day` and `to_day`.
        model: the given model with the cow's follicles, events and inputs. Its day 0 is `start_day`.
        dependencies: what depends on what in that model.
        rows: the observations that count.
        series: the names of the series that both the cow and the model have.
        days: the days on which anything was observed, counted from `start_day`.
        readings: each series on those days.
        early_samples: how many observations are left out, as they come before `start_day`.
        has_own_start: whether the model's values are the user's, and so worth starting from.
    """

    def __init__(
        self, cow: Cow, model: Model | None, settings: Settings, *, padded: bool = True
    ) -> None:
        require(
            isinstance(cow, Cow),
            "A fit takes one cow, such as fj.read(path)[name]. For a herd, use fit_herd.",
        )
        template = _default_model() if model is None else model
        check_values(template)
        self.settings = settings
        self.has_own_start = model is not None
        cow = linked(cow)
        self.cow = cow.between(settings.from_day, settings.to_day)
        self.follicles = follicles_of(self.cow, model, settings)
        pads = padded and not self.cow.histograms
        uncut = bound_to(cow, template, len(self.follicles), 0, settings)
        observable = list(dependencies_of(padded_model(uncut) if pads else uncut).series)
        rows = observations_of(self.cow, observable, settings.detection_limit)
        measured = {row.series for row in rows if not row.below_limit}
        require(measured, _nothing_to_fit(cow, self.cow, template, observable))
        self.series = tuple(
            sorted(measured, key=lambda name: (name != SIZE, name != ESTRADIOL, name))
        )
        self.rows = [row for row in rows if row.series in measured]
        self._check_noise(observable)
        require(
            not self.cow.histograms or MATURITY in measured,
            f"{type(template).__name__} gives no histograms.",
        )
        sampled = [row.day for row in self.cow.measurements] + [row.day for row in self.rows]
        earliest = min(sampled + dose_days(self.cow, template))
        self.start_day = earliest if settings.from_day is None else settings.from_day
        all_rows = observations_of(cow, observable, None)
        self.early_samples = sum(row.day < self.start_day for row in all_rows)
        self.model = bound_to(self.cow, template, len(self.follicles), self.start_day, settings)

        self._solved_model = padded_model(self.model) if pads else self.model
        self.dependencies = dependencies_of(self._solved_model)
        days = np.unique([row.day for row in self.rows])
        if padded:
            # Cows whose numbers of days round up to the same power of 2 share a program.
            wanted = max(_FEWEST_DAYS, 2 ** math.ceil(math.log2(len(days))))
            days = np.pad(days, (0, wanted - len(days)), mode="edge")
        self.days = days - self.start_day
        self.binning = binning_of(self.cow, days, self.follicles) if self.cow.histograms else None
        bins = len(self.binning.edges) - 1 if self.binning else 0
        self.readings = on_grid(
            self.rows, days, self.follicles, follicle_count(self._solved_model), bins
        )
        self._escalation = _Escalation()
        self._sizes = {
            name: np.abs(data.value[data.measured]).max() for name, data in self.readings.items()
        }
        self._sizes[DAY] = self.days[-1] / 10

    @functools.cached_property
    def real(self) -> Flags:
        """Which entries of the vector do not belong to an empty follicle."""
        places = slots(self._solved_model).values()
        count = len(self.follicles)
        return np.array([slot.follicle is None or slot.follicle < count for slot in places], bool)

    @functools.cached_property
    def space(self) -> Space:
        dependencies = self.dependencies
        # SIZE is `parameter`'s default.
        calibrated = (
            *self.series,
            *([] if SIZE in dependencies.series else [SIZE]),
        )
        # The speed of maturation shows in either.
        if MATURITY in self.series:
            calibrated += (ESTRADIOL,)
        felt = dependencies.sources_of(self.series)
        fitted = []
        for field, spec in specs(self.model).items():
            if spec.fit in calibrated and field in felt:
                fitted.append(field)
        return space_of(self._solved_model, self.real, fitted, self.settings, self._sizes)

    @functools.cached_property
    def start(self) -> Vectors:
        """The model's own values."""
        return np.array(list(self._solved_model.parameters().values()))

    @functools.cached_property
    def stages(self) -> tuple[Stage, ...]:
        """Sizes come first and then the hormones, as long as the hormones' parameters cannot move the sizes."""
        space = self.space
        series = self.series
        dependencies = self.dependencies
        require(space.names, f"{type(self.model).__name__} has no parameters to fit.")
        if not self.has_own_start and SIZE not in series:
            self._require_fixed_sizes()
        blood = tuple(name for name in series if name != SIZE)
        move_sizes = dependencies.sources_of(set(series) - set(blood))
        move_blood = dependencies.sources_of(blood)
        free = [field for field, span in space.span.items() if space.free[span].any()]
        for field in free:
            is_felt = field in move_sizes | move_blood
            if space.specs[field].fit is None and not is_felt and not blood:
                raise InputError(
                    f"{field} cannot be fitted: sizes do not depend on it, and there is no estradiol."
                )
        # Fixed fields stay in their stage, so that fixing one does not need another program.
        fields = [
            field for field, spec in space.specs.items() if spec.fit in series or field in free
        ]
        # On a grid, each derivative costs a whole solve.
        if self.binning or not has_odes(self.model):
            fields = [field for field in fields if field in free]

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
        if self.settings.joint or are_tied or not has_both_kinds:
            split = {series: fields}
        else:
            split = {(SIZE,): for_sizes, blood: for_blood}

        # A stage with nothing to move still scores its series, through a field that it leaves as it is.
        fixed = [field for field in space.specs if field not in free]
        spare = (fixed or list(space.specs))[:1]
        stages = []
        for own_series, moving in split.items():
            noise = tuple(map(self.noise_of, own_series))
            cells = self._cells_for(own_series)
            stages.append(Stage(own_series, noise, tuple(moving or spare), cells))
        return tuple(stages)

    @property
    def solver(self) -> str:
        return self.settings.solver or _ESCALATION[self._escalation.level][0]

    @property
    def extra_steps(self) -> int:
        return _ESCALATION[self._escalation.level][1]

    def escalate(self) -> bool:
        """Allow all further solves more steps, or an implicit solver. Return False if nothing more can be tried."""
        possible = self._escalation.level + 1 < len(_ESCALATION)
        self._escalation.level += possible
        return possible

    @property
    def solves_stages_apart(self) -> bool:
        return self._escalation.solves_stages_apart

    def separate_stages(self) -> bool:
        """Solve only each stage's own series from now on, in case a later one's cannot be solved yet.

        Return False if that changes nothing.
        """
        changes = len(self.stages) > 1 and not self.solves_stages_apart
        self._escalation.solves_stages_apart = True
        return changes

    @functools.cached_property
    def moving_fields(self) -> tuple[str, ...]:
        """The fields that any stage moves."""
        searched = [field for stage in self.stages for field in stage.fields]
        return tuple(self.space.moved_with(searched))

    @property
    def is_costly(self) -> bool:
        """Events force more steps, and many follicles make each step expensive."""
        return self.dependencies.event_count > 0 and len(self.space.names) > _MANY_PARAMETERS

    def _cells_for(self, series: tuple[str, ...]) -> int | None:
        if has_odes(self.model):
            return self.settings.cells or HISTOGRAM_CELLS if MATURITY in series else None
        return self.settings.cells or AGE_CELLS

    def noise_of(self, series: str) -> str:
        return COUNTS if series == MATURITY else self.settings.noise.get(series, LEAST_SQUARES)

    def count(self, series: str) -> int:
        """Return the number of measured values of a series."""
        return int(self.readings[series].measured.sum())

    def points(self, stage: Stage) -> int:
        return sum(map(self.count, stage.series))

    def moving(self, stage: Stage) -> Flags:
        return self.space.free & np.isin(
            np.arange(len(self.real)), self.space.indices(stage.fields)
        )

    def space_for(self, stage: Stage, values: Vectors) -> Space:
        return self.space.pinned(self.space.free & ~self.moving(stage), values)

    def degrees_of_freedom(self, stage: Stage) -> int:
        """A parameter with a prior uses up only part of a degree of freedom, and is counted as half."""
        moving = self.moving(stage)
        with_priors = int(self.space.has_prior[moving].sum())
        return self.points(stage) - int(moving.sum()) + with_priors // 2

    def vector_of(self, parameters: Mapping[str, float]) -> Vectors:
        return np.array(
            [
                parameters.get(name, start)
                for name, start in zip(self.space.names, self.start, strict=True)
            ]
        )

    def model_at(self, values: Vectors) -> Model:
        """Return the model with these values, without the padding."""
        return with_fields(self.space.model_at(values, len(self.follicles)), inputs(self.model))

    def with_days(self, days: np.ndarray) -> Self:
        """Return the problem with its readings moved to other days."""
        moved = copy.copy(self)
        moved.days = days
        return moved

    def with_units(self, units: Mapping[str, float]) -> Self:
        """Return the problem with the size of a large change in some parameters, given by name."""
        scaled = copy.copy(self)
        scaled._sizes = self._sizes | {f"<{name}>": unit for name, unit in units.items()}
        vars(scaled).pop("space", None)
        return scaled

    def require_several_days(self) -> None:
        if not self.days[-1] > 0:
            raise TooFewData(
                f"All of cow {self.cow.label!r}'s measurements are from one day. A fit needs at least two days."
            )

    def _check_noise(self, observable: list[str]) -> None:
        for name in self.settings.noise:
            if name not in observable:
                raise unknown_name("series", name, observable)
        for row in self.rows:
            if row.value <= 0 and self.noise_of(row.series) == "proportional":
                raise InputError(
                    f"Proportional noise needs positive values, and cow {self.cow.label!r} has {row.series} = "
                    f"{row.value:g} on day {row.day:g}. Use combined noise, or write the detection limit, as in <0.1."
                )

    def _require_fixed_sizes(self) -> None:
        space = self.space
        settings = self.settings
        given = {
            k
            for name in (*settings.fix, *settings.free)
            for k in indices_of(name, space, self.real)
        }
        sizes = [k for k in np.flatnonzero(self.real).tolist() if space.spec(k).fit == SIZE]
        missing = ", ".join(space.names[k] for k in sizes if k not in given)
        require(
            not missing, f"Without diameters, the size parameters must be fixed. Fix {missing}."
        )


def _nothing_to_fit(whole: Cow, cut: Cow, model: Model, observable: list[str]) -> str:
    if not any(row.is_measured for row in cut.measurements) and (cut != whole or not whole.series):
        return f"Cow {whole.label!r} has no measurements{'' if cut == whole else ' between --from and --to'}."
    given = ", ".join(name for name in observable if name != MATURITY)
    return f"{type(model).__name__} gives {given}, and cow {whole.label!r} has no measurements of that."
