"""Shaping a model to a cow: her follicles, their events, and the inputs that her sheet holds."""

import re

import numpy as np

from follijax.conventions import DOSE
from follijax.data.cow import Cow
from follijax.data.measurements import natural_order
from follijax.data.reading.doses import dose_series_of
from follijax.data.scans import samples_of, tracks
from follijax.data.waves import ovulations_of
from follijax.errors import require
from follijax.fitting.settings import Settings
from follijax.models.arrays import as_float_array
from follijax.models.base import Model, follicle_count, inputs, specs, with_events_for, with_fields
from follijax.models.follicles import resized
from follijax.models.inputs import Doses, Input, with_samples

FROM_SCANS = ("entry_day", "removal_day", "ovulates")
"""The fields that a model which `takes_events_from_scans` has filled in."""
_PADDED_SAMPLES = 16
_PADDED_FOLLICLES = 4
# A program with events takes longer to compile than a few empty follicles take to solve.
_FEWEST_WITH_EVENTS = 12


def follicles_of(cow: Cow, model: Model | None, settings: Settings) -> tuple[str, ...]:
    """Return the follicles' names.

    Without scans, the model or the fixed values give their number.
    """
    if model is not None and not model.structured_by:
        return ()
    if cow.follicles:
        return cow.follicles

    count = follicle_count(model) if model else 1
    count = max(count, np.size(settings.fix.get("x0", 1)))
    for name in settings.fix:
        if numbered := re.fullmatch(r"x0_(\d{1,3})", name):
            count = max(count, int(numbered[1]))
    counted = sorted({histogram.follicle for histogram in cow.histograms}, key=natural_order)
    if len(counted) == count:
        return tuple(counted)
    return tuple(str(number) for number in range(1, count + 1))


def bound_to(cow: Cow, model: Model, follicles: int, start_day: float, settings: Settings) -> Model:
    """Return the model with so many follicles, and with the cow's inputs and events."""
    named = [*settings.fix, *settings.free, *settings.bounds]
    model = with_events_for(resized(model, follicles), named)
    fields: dict[str, object] = {}
    for name, given in inputs(model).items():
        if given.series:
            fields[name] = _filled(given, cow, start_day)
    if takes_events_from_scans(model) and tracks(cow):
        fields |= _events_in_scans(cow, model, start_day)
    return with_fields(model, fields)


def takes_events_from_scans(model: Model) -> bool:
    return getattr(model, "takes_events_from_scans", False)


def _events_in_scans(cow: Cow, model: Model, start_day: float) -> dict[str, object]:
    seen = tracks(cow)
    ovulation_days = {ovulation.follicle: ovulation.day for ovulation in ovulations_of(cow)}
    first_days = [track.days[0] for track in seen.values()]
    last_days = [ovulation_days.get(name, track.end) for name, track in seen.items()]
    fields: dict[str, object] = {
        "entry_day": as_float_array(np.subtract(first_days, start_day)),
        "removal_day": as_float_array(np.subtract(last_days, start_day)),
    }
    if "ovulates" in specs(model):
        fields["ovulates"] = as_float_array([name not in cow.ablated for name in cow.follicles])
    return fields


def sheet_doses(model: Model) -> list[str]:
    """Return the names of the doses that the model takes from each cow's sheet."""
    doses = [given for given in inputs(model).values() if isinstance(given, Doses)]
    return [given.series for given in doses if given.series]


def dose_column(cow: Cow, wanted: str) -> str | None:
    """Return the cow's series that holds these doses. "FSH dose" is preferred to "FSH"."""
    name = wanted.replace(" ", "_")
    candidates = f"{name}_{DOSE}", wanted, name, dose_series_of(wanted)
    return next((candidate for candidate in candidates if candidate in cow.series), None)


def how_to_name(wanted: str) -> str:
    return (
        f"If her sheet has these doses, head their column '{wanted}', and give --column "
        f"'{wanted}=dose', or columns={{{wanted!r}: 'dose'}} in Python."
    )


def dose_days(cow: Cow, model: Model) -> list[float]:
    """Return the days of the doses that the model takes from the cow's sheet."""
    columns = [dose_column(cow, wanted) or wanted for wanted in sheet_doses(model)]
    return [row.day for name in columns for row in samples_of(cow, name) if row.value]


def padded_model(model: Model) -> Model:
    """Pad a model's follicles and samples to common numbers, so that cows share programs."""
    fields: dict[str, object] = {}
    for name, given in inputs(model).items():
        if given.series and not given.is_empty:
            fields[name] = _padded_input(given)
    # The flag is not inherited, since a subclass may change the equations.
    if vars(type(model)).get("ignores_empty_follicles"):
        count = follicle_count(model)
        rounded_up = count + -count % _PADDED_FOLLICLES
        fewest = _FEWEST_WITH_EVENTS if takes_events_from_scans(model) else 0
        model = resized(model, max(rounded_up, fewest))
        is_real = np.arange(follicle_count(model)) < count
        for field in ("x0", "s0"):
            fields[field] = as_float_array(np.asarray(getattr(model, field)) * is_real)
    return with_fields(model, fields)


def _padded_input(given: Input) -> Input:
    """The last sample is repeated. Further doses are of nothing."""
    days = np.asarray(given.days)
    values = np.asarray(given.values)
    more = (0, -len(days) % _PADDED_SAMPLES)
    if isinstance(given, Doses):
        values = np.pad(values, more)
    else:
        values = np.pad(values, more, mode="edge")
    return with_samples(given, np.pad(days, more, mode="edge"), values)


def _filled(empty: Input, cow: Cow, start_day: float) -> Input:
    """Return an input with the cow's samples."""
    wanted = empty.series or ""
    is_dose = isinstance(empty, Doses)
    column = (dose_column(cow, wanted) or wanted) if is_dose else wanted
    samples = [*samples_of(cow, column), *cow.outside.get(column, ())]
    known = {row.day: row.value for row in samples if row.value is not None and not row.below_limit}
    if not is_dose:  # A value below its limit lies between 0 and that limit.
        known |= {row.day: (row.value or 0) / 2 for row in samples if row.below_limit}
    if known:
        days = sorted(known)
        values = [known[day] for day in days]
        return with_samples(empty, [day - start_day for day in days], values)

    has = f"She has {', '.join(cow.series)}." if cow.series else "Add a column of it to her sheet."
    advice = f" {how_to_name(wanted)}" if is_dose and column not in cow.series else ""
    require(
        empty.optional,
        f"The model needs {wanted} as an input, and cow {cow.label!r} has none. {has}{advice}",
    )
    if is_dose:
        return with_samples(empty, [0.0], [0.0])
    return with_samples(empty, None, None)
