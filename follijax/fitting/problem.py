"""Posing a fit: which rows count, which parameters are free, and in which stages."""

import dataclasses
import re
from typing import NamedTuple

import numpy as np

from follijax.data.cow import Cow, Measurement
from follijax.errors import InputError, require
from follijax.fitting.bounds import indices_of, space_of
from follijax.fitting.scans import Grid, grid_of, usable_rows
from follijax.fitting.settings import Settings
from follijax.fitting.space import Flags, Layout, Space, Vectors
from follijax.models.follicles import FollicleModel, initial_estradiol, resized
from follijax.models.presets import preset
from follijax.solvers.hierarchy import size_inputs

_PADDED_FOLLICLES = (4, 8, 16)


class Stage(NamedTuple):
    """The series that are fitted together, and the fields that move for them."""

    series: tuple[str, ...]
    fields: tuple[str, ...]

    @property
    def name(self) -> str:
        return self.series[0] if len(self.series) == 1 else "joint"


@dataclasses.dataclass(frozen=True)
class Problem:
    """`space` and `grid` include empty follicles after the real ones; `real` marks the others' parameters."""

    cow: Cow
    settings: Settings
    follicles: tuple[str, ...]
    start_day: float
    rows: list[Measurement]
    grid: Grid
    space: Space
    typical: Vectors
    real: Flags
    stages: tuple[Stage, ...]
    has_own_model: bool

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
        return self.points(stage) - int(self.moving(stage).sum())


def pose(whole: Cow, model: FollicleModel | None, settings: Settings) -> Problem:
    cow = whole.between(settings.from_day, settings.to_day)
    rows = usable_rows(cow, settings.detection_limit)
    series = [
        name
        for name, is_blood in (("size", False), ("estradiol", True))
        if any(row.is_measured and (row.follicle is None) == is_blood for row in rows)
    ]
    require(series, f"Cow {cow.label!r} has no measurements{'' if cow == whole else ' between --from and --to'}.")
    template = model or preset("cow419-wave1")
    if initial_estradiol(template) is None:
        require("size" in series, f"{type(template).__name__} has no estradiol, and the cow has no diameters.")
        series, rows = ["size"], [row for row in rows if row.follicle is not None]
    follicles = cow.follicles or tuple(str(k + 1) for k in range(_follicles_without_scans(model, settings)))
    start_day = min(row.day for row in cow.measurements) if settings.from_day is None else settings.from_day
    require(max(row.day for row in rows) > start_day, f"All of cow {cow.label!r}'s measurements are from one day.")

    columns = _padded(len(follicles)) if template.ignores_empty_follicles else len(follicles)
    layout = Layout(resized(template, columns))
    real = np.array([(slot.follicle or 0) < len(follicles) for slot in layout.slots.values()])
    typical = np.array(list(layout.model.parameters().values()))
    typical[~real & np.isin(np.arange(len(real)), layout.indices({"x0", "s0"}))] = 0
    if model is None and "size" not in series:
        _require_fixed_sizes(layout, real, settings)
    space = space_of(layout, typical, real, series, settings)
    grid = grid_of(rows, follicles, columns, start_day)
    stages = _stages(space, series, settings.joint)
    problem = Problem(cow, settings, follicles, start_day, rows, grid, space, typical, real, stages, bool(model))
    for stage in stages:
        points, free = problem.points(stage), int(problem.moving(stage).sum())
        require(
            points >= free,
            f"Cow {cow.label!r} has fewer points than parameters: {points} for the {free} of the {stage.name} "
            "fit. Add measurements, or fix parameters with --fix NAME=VALUE.",
        )
    return problem


def _padded(follicles: int) -> int:
    return next((size for size in _PADDED_FOLLICLES if size >= follicles), -(-follicles // 8) * 8)


def _follicles_without_scans(model: FollicleModel | None, settings: Settings) -> int:
    numbered = [int(match[1]) for name in settings.fix if (match := re.fullmatch(r"x0_(\d{1,3})", name))]
    return max(*numbered, np.size(settings.fix.get("x0", 1)), len(model.x0) if model else 1)


def _require_fixed_sizes(layout: Layout, real: Flags, settings: Settings) -> None:
    given = {k for name in (*settings.fix, *settings.free) for k in indices_of(name, layout, real)}
    missing = [
        layout.names[k] for k in np.flatnonzero(real).tolist() if layout.spec(k).fit == "size" and k not in given
    ]
    require(not missing, f"Without diameters, the size parameters must be fixed. Fix {', '.join(missing)}.")


def _stages(space: Space, series: list[str], joint: bool) -> tuple[Stage, ...]:
    layout = space.layout
    owner = {field: spec.fit for field, spec in layout.specs.items() if spec.fit in series}
    for field in [f for f, span in layout.span.items() if space.free[span].any() and f not in owner]:
        inputs = size_inputs(layout.model)
        owner[field] = "size" if "size" in series and (inputs is None or field in inputs) else "estradiol"
        if owner[field] not in series:
            raise InputError(f"{field} cannot be fitted: sizes do not depend on it, and there is no estradiol.")
    if joint and len(series) > 1:
        return (Stage(tuple(series), tuple(owner)),)
    # A stage with nothing to move still scores its series, through a field that it leaves as it is.
    return tuple(Stage((name,), tuple(f for f in owner if owner[f] == name) or ("x0",)) for name in series)
