"""A fitting problem: one cow's observations, a model shaped to her, and its parameter space."""

import copy
import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Self

import jax
import numpy as np

from follijax.conventions import ESTRADIOL, MATURITY, SIZE
from follijax.data.cow import Cow
from follijax.data.linking import linked
from follijax.errors import InputError, TooFewData, require, unknown_name
from follijax.fitting.binding import bound_to, dose_days, follicles_of, padded_model
from follijax.fitting.bounds import indices_of, space_of
from follijax.fitting.observations import Observation, binning_of, observations_of, on_grid
from follijax.fitting.settings import COUNTS, LEAST_SQUARES, Settings
from follijax.fitting.space import Flags, Space, Vectors
from follijax.fitting.stages import Stage, fields_by_series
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
_TIME_SCALES = 10  # A large change in a day is the record's length over this.


@dataclasses.dataclass(frozen=True)
class _Resort:
    """A solver, and the steps that are added to each budget."""

    solver: str
    extra_steps: int


# These are tried in turn while solves run out of steps.
_RESORTS = (
    _Resort(EXPLICIT, 0),
    _Resort(EXPLICIT, 400),
    _Resort(IMPLICIT, 500),
    _Resort(IMPLICIT, 20_000),
)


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
        model: the given model with the cow's follicles, events and inputs. Its day 0 is
            `start_day`.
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
        self._escalation = _Escalation()

        whole = linked(cow)
        self.cow = whole.between(settings.from_day, settings.to_day)
        self.follicles = follicles_of(self.cow, model, settings)
        pads_model = padded and not self.cow.histograms

        # What the model gives can depend on the inputs that her sheet holds.
        uncut = bound_to(whole, template, len(self.follicles), 0, settings)
        observable = list(dependencies_of(padded_model(uncut) if pads_model else uncut).series)
        self.rows = self._rows_to_fit(whole, template, observable)
        self.series = tuple(sorted({row.series for row in self.rows}, key=_sizes_first))
        self._check_noise(observable)
        require(
            not self.cow.histograms or MATURITY in self.series,
            f"{type(template).__name__} gives no histograms.",
        )

        self.start_day = (
            self._first_day(template) if settings.from_day is None else settings.from_day
        )
        all_rows = observations_of(whole, observable, None)
        self.early_samples = sum(row.day < self.start_day for row in all_rows)
        self.model = bound_to(self.cow, template, len(self.follicles), self.start_day, settings)
        self._solved_model = padded_model(self.model) if pads_model else self.model
        self.dependencies = dependencies_of(self._solved_model)

        days = np.unique([row.day for row in self.rows])
        days = _padded_days(days) if padded else days
        self.days = days - self.start_day
        self.binning = binning_of(self.cow, days, self.follicles) if self.cow.histograms else None
        bins = len(self.binning.edges) - 1 if self.binning else 0
        columns = follicle_count(self._solved_model)
        self.readings = on_grid(self.rows, days, self.follicles, columns, bins)

        self._sizes = {DAY: self.days[-1] / _TIME_SCALES}
        for name, data in self.readings.items():
            self._sizes[name] = np.abs(data.value[data.measured]).max()

    def _rows_to_fit(self, whole: Cow, template: Model, observable: list[str]) -> list[Observation]:
        """A series whose every value lies below a limit is left out."""
        rows = observations_of(self.cow, observable, self.settings.detection_limit)
        measured = {row.series for row in rows if not row.below_limit}
        if not measured:
            raise InputError(_nothing_to_fit(whole, self.cow, template, observable))
        return [row for row in rows if row.series in measured]

    def _first_day(self, template: Model) -> float:
        scanned = [row.day for row in self.cow.measurements]
        sampled = [row.day for row in self.rows]
        return min(scanned + sampled + dose_days(self.cow, template))

    @functools.cached_property
    def real(self) -> Flags:
        """Which entries of the vector do not belong to an empty follicle."""
        places = slots(self._solved_model).values()
        count = len(self.follicles)
        return np.array([slot.follicle is None or slot.follicle < count for slot in places], bool)

    @functools.cached_property
    def space(self) -> Space:
        calibrated = set(self.series)
        if SIZE not in self.dependencies.series:  # It is the default of `parameter`'s `fit`.
            calibrated.add(SIZE)
        if MATURITY in self.series:  # The speed of maturation shows in either.
            calibrated.add(ESTRADIOL)
        felt = self.dependencies.sources_of(self.series)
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
        """The parts of the fit, in their order."""
        require(self.space.names, f"{type(self.model).__name__} has no parameters to fit.")
        if not self.has_own_start and SIZE not in self.series:
            self._require_fixed_sizes()
        on_a_grid = bool(self.binning) or not has_odes(self.model)
        split = fields_by_series(
            self.series,
            self.space,
            self.dependencies,
            joint=self.settings.joint,
            on_a_grid=on_a_grid,
        )
        stages = []
        for series, fields in split.items():
            noise = tuple(map(self.noise_of, series))
            stages.append(Stage(series, noise, tuple(fields), self._cells_for(series)))
        return tuple(stages)

    @property
    def solver(self) -> str:
        return self.settings.solver or _RESORTS[self._escalation.level].solver

    @property
    def extra_steps(self) -> int:
        return _RESORTS[self._escalation.level].extra_steps

    def escalate(self) -> bool:
        """Allow further solves more steps, or an implicit solver.

        Return whether that was possible.
        """
        if self._escalation.level + 1 == len(_RESORTS):
            return False
        self._escalation.level += 1
        return True

    @property
    def solves_stages_apart(self) -> bool:
        return self._escalation.solves_stages_apart

    def separate_stages(self) -> bool:
        """From now on solve only each stage's own series, in case a later one's would fail.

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
        if not has_odes(self.model):
            return self.settings.cells or AGE_CELLS
        if MATURITY in series:
            return self.settings.cells or HISTOGRAM_CELLS
        return None

    def noise_of(self, series: str) -> str:
        return COUNTS if series == MATURITY else self.settings.noise.get(series, LEAST_SQUARES)

    def count(self, series: str) -> int:
        """Return the number of measured values of a series."""
        return int(self.readings[series].measured.sum())

    def points(self, stage: Stage) -> int:
        return sum(map(self.count, stage.series))

    def moving(self, stage: Stage) -> Flags:
        """Return which entries of the vector a stage moves."""
        return self.space.free & self.space.belongs_to(stage.fields)

    def space_for(self, stage: Stage, values: Vectors) -> Space:
        return self.space.pinned(self.space.free & ~self.moving(stage), values)

    def degrees_of_freedom(self, stage: Stage) -> int:
        """A parameter with a prior uses only part of a degree of freedom, and counts as half."""
        moving = self.moving(stage)
        with_priors = int(self.space.has_prior[moving].sum())
        return self.points(stage) - int(moving.sum()) + with_priors // 2

    def vector_of(self, parameters: Mapping[str, float]) -> Vectors:
        """Return these values as a vector. The padding keeps the model's own."""
        own = zip(self.space.names, self.start, strict=True)
        return np.array([parameters.get(name, start) for name, start in own])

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
                f"All of cow {self.cow.label!r}'s measurements are from one day. "
                "A fit needs at least two days."
            )

    def _check_noise(self, observable: list[str]) -> None:
        for name in self.settings.noise:
            if name not in observable:
                raise unknown_name("series", name, observable)
        for row in self.rows:
            if row.value <= 0 and self.noise_of(row.series) == "proportional":
                raise InputError(
                    f"Proportional noise needs positive values, and cow {self.cow.label!r} has "
                    f"{row.series} = {row.value:g} on day {row.day:g}. Use combined noise, or "
                    "write the detection limit, as in <0.1."
                )

    def _require_fixed_sizes(self) -> None:
        space = self.space
        is_missing = self.real.copy()
        for name in (*self.settings.fix, *self.settings.free):
            is_missing[indices_of(name, space, self.real)] = False
        indices = np.flatnonzero(is_missing).tolist()
        missing = ", ".join(
            space.names[index] for index in indices if space.spec(index).fit == SIZE
        )
        require(
            not missing, f"Without diameters, the size parameters must be fixed. Fix {missing}."
        )


def _sizes_first(series: str) -> tuple[bool, bool, str]:
    return series != SIZE, series != ESTRADIOL, series


def _padded_days(days: np.ndarray) -> np.ndarray:
    """Cows whose numbers of days round up to the same power of 2 share a program."""
    wanted = max(_FEWEST_DAYS, 2 ** math.ceil(math.log2(len(days))))
    return np.pad(days, (0, wanted - len(days)), mode="edge")


def _nothing_to_fit(whole: Cow, cut: Cow, model: Model, observable: list[str]) -> str:
    has_scans = any(row.is_measured for row in cut.measurements)
    if not has_scans and cut != whole:
        return f"Cow {whole.label!r} has no measurements between --from and --to."
    if not has_scans and not whole.series:
        return f"Cow {whole.label!r} has no measurements."
    given = ", ".join(name for name in observable if name != MATURITY)
    return (
        f"{type(model).__name__} gives {given}, "
        f"and cow {whole.label!r} has no measurements of that."
    )
