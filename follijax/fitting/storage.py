"""`fit.json`. docs/formats.md describes it."""

import dataclasses
import json
import math
import os
import warnings
from pathlib import Path

from follijax.conventions import ESTRADIOL, SIZE
from follijax.data.cow import Cow
from follijax.data.measurements import Histogram, Measurement, Sample
from follijax.errors import ModelWarning, require
from follijax.files import Document, Json, finite_json, read_document, write_text
from follijax.fitting.estimates import Band, Bootstrap, Interval, Noise, Profile, Score, Verdict
from follijax.fitting.objective import Objective
from follijax.fitting.result import FitResult
from follijax.fitting.settings import Settings
from follijax.models.arrays import as_float_array
from follijax.models.base import (
    Fields,
    Model,
    check_values,
    inputs,
    specs,
    with_events_for,
    with_fields,
)
from follijax.models.inputs import with_samples
from follijax.models.presets import BUILT_IN
from follijax.solvers.identity import describe_model, is_built_in_model

FORMAT = 3
_AS_THEY_ARE = (
    "start_day",
    "aicc",
    "dominant_follicles",
    "standard_errors",
    "start_losses",
    "versions",
    "fingerprint",
)
_OF_WAVES: Document = {"species": None, "dominant_mm": None, "ranks": {}, "linked": False}
_LISTS = ("warnings", "assumptions", "poorly_determined")
_ADDED_IN_FORMAT_3: Document = {
    "noise": {},
    "covariates": {},
    "outside": {},
    "histograms": [],
    "fingerprint": None,
    **_OF_WAVES,
}
# A model that is solved again must give the stored RMSD within these shares of it and of the data.
_OF_RMSD = 1e-3
_OF_DATA = 1e-6


def save_fit(result: FitResult, path: str | os.PathLike[str]) -> None:
    """Write a whole fit to a JSON file, with the animal's measurements.

    The file is written whole or not at all.

    Args:
        result: the fit.
        path: the file, whose folder is made if it is missing.

    Raises:
        OSError: if the file cannot be written.

    Examples:
        >>> result = fj.fit(fj.read("simulated-cow")["simulated-cow"])
        >>> fj.save_fit(result, "fit.json")
        >>> fj.load_fit("fit.json").parameters == result.parameters
        True
    """
    write_text(Path(path), json.dumps(document_of(result), indent=1, allow_nan=False) + "\n")


def document_of(result: FitResult) -> Json:
    cow = result.cow
    values = {field: getattr(result.model, field).tolist() for field in specs(result.model)}
    by_follicle = {field: value for field, value in values.items() if isinstance(value, list)}
    follicles = {}
    for k, name in enumerate(result.follicles):
        follicles[name] = {field: entries[k] for field, entries in by_follicle.items()}
    document: dict[str, object] = {
        "format": FORMAT,
        "cow": cow.name,
        "wave": cow.wave,
        "model": describe_model(result.model) | {"built_in": is_built_in_model(result.model)},
        "parameters": {field: value for field, value in values.items() if field not in by_follicle},
        "follicles": follicles,
    }
    for name in (SIZE, ESTRADIOL, "scores", "intervals", *_LISTS, *_AS_THEY_ARE):
        document[name] = getattr(result, name)
    for name in ("verdicts", "noise", "trade_offs", "profiles", "bootstrap"):
        document[name] = getattr(result, name)
    document["seed"] = result.settings.seed
    document["settings"] = dataclasses.asdict(result.settings)
    document["observations"] = cow.measurements
    for name in ("group", "period", "series", "units", "ablated", "covariates", "outside"):
        document[name] = getattr(cow, name)
    for name in ("histograms", *_OF_WAVES):
        document[name] = getattr(cow, name)
    return finite_json(document)


def load_fit(path: str | os.PathLike[str], *, model: Model | None = None) -> FitResult:
    """Open a `fit.json` of this or any earlier release.

    Args:
        path: the file.
        model: an instance of your own model, if the fit is of one. It gets the stored parameters
            and inputs, and is solved once to make sure that it is the model which was fitted.

    Returns:
        The `FitResult`.

    Raises:
        InputError: if the file is damaged or too new, or the model is missing or is another one.

    Examples:
        >>> fj.save_fit(fj.fit(fj.read("simulated-cow")["simulated-cow"]), "fit.json")
        >>> fj.load_fit("fit.json").cow.name
        'simulated-cow'
    """
    with read_document(Path(path), FORMAT, "fit.json") as document:
        return result_of(document, model)


def result_of(document: Document, template: Model | None) -> FitResult:
    is_first_format = document["format"] == 1
    if is_first_format:
        document = _from_format_1(document)
    result = _result(_ADDED_IN_FORMAT_3 | document, template)
    mismatch = None if is_built_in_model(result.model) else _mismatch(result)
    if mismatch:
        require(is_first_format, f"{mismatch} Its equations are not the ones that were fitted.")
        # Format 1 could hold an RMSD that its own model does not give, and must still open.
        warnings.warn(f"{mismatch} Fit it again.", ModelWarning, stacklevel=3)
    return result


def _from_format_1(document: Document) -> Document:
    scores = {name: document[name] for name in (SIZE, ESTRADIOL) if document[name]}
    of_cow: Document = {"group": None, "period": None, "series": {}, "units": {}, "ablated": []}
    return document | {"scores": scores, "verdicts": {}} | of_cow


def _mismatch(result: FitResult) -> str | None:
    objective = Objective(
        result.cow, result.model, tolerance=1e-10, **result.settings.of_objective()
    )
    again = objective.scores(result.model)
    for name, score in result.scores.items():
        level = max((abs(row.value) for row in objective.rows if row.series == name), default=0)
        found = again[name].rmsd if name in again else math.nan
        if not math.isclose(found, score.rmsd, rel_tol=_OF_RMSD, abs_tol=_OF_DATA * level):
            return (
                f"This {type(result.model).__name__} gives a {name} RMSD of {found:.4g}, "
                f"not the stored {score.rmsd:.4g}."
            )
    return None


def _model(document: Document, template: Model | None) -> Model:
    described = document["model"]
    values = _stored_fields(document)
    if template is None:
        require(
            described["built_in"],
            f"it was fitted with your own {described['class']}. "
            "Pass one as model=, or with --model.",
        )
        template = BUILT_IN[described["class"]](**values, **described["options"])
    template = with_events_for(template, list(values))
    # A parameter that came after the fit gets the value that keeps the fit's curves.
    for field, spec in specs(template).items():
        if spec.formerly is not None:
            values.setdefault(field, as_float_array(spec.formerly))
    require(
        set(values) == set(specs(template)),
        f"its parameters are not those of {type(template).__name__}.",
    )

    filled = {}
    for name, given in inputs(template).items():
        samples = described.get("inputs", {}).get(name, {"days": None, "values": None})
        filled[name] = with_samples(given, samples["days"], samples["values"])
    model = with_fields(template, values | filled)
    check_values(model)
    if document["format"] > 1:
        _require_same_other_fields(model, described)
    return model


def _stored_fields(document: Document) -> Fields:
    values = dict(document["parameters"])
    for follicle in document["follicles"].values():
        for field, value in follicle.items():
            values.setdefault(field, []).append(value)
    return {field: as_float_array(value) for field, value in values.items()}


def _require_same_other_fields(model: Model, described: Document) -> None:
    own = describe_model(model)
    for key in ("options", "other_fields_sha256"):
        require(
            own.get(key) == described.get(key),
            f"it was fitted with a {described['class']} whose fields, "
            "beside the parameters, are not this one's.",
        )


def _settings(stored: Document) -> Settings:
    """An infinite bound was stored as text."""
    fix = {name: as_float_array(value).tolist() for name, value in stored["fix"].items()}
    bounds = {name: as_float_array(ends).tolist() for name, ends in stored["bounds"].items()}
    return dataclasses.replace(Settings(**stored), fix=fix, bounds=bounds)


def _bootstrap(stored: Document) -> Bootstrap:
    bands = _each_as(Band, stored["bands"])
    intervals = _each_as(Interval, stored["event_intervals"])
    return Bootstrap(**stored)._replace(bands=bands, event_intervals=intervals)


def _each_as(kind: type, stored: dict[str, Document]) -> dict:
    return {name: kind(**fields) for name, fields in stored.items()}


def _cow(document: Document) -> Cow:
    def samples(by_series: dict[str, list[Document]]) -> dict[str, list[Sample]]:
        return {name: [Sample(**row) for row in rows] for name, rows in by_series.items()}

    plain = ("group", "period", "units", "ablated", "covariates", *_OF_WAVES)
    return Cow(
        document["cow"],
        [Measurement(**row) for row in document["observations"]],
        document["wave"],
        series=samples(document["series"]),
        histograms=[Histogram(**histogram) for histogram in document["histograms"]],
        outside=samples(document["outside"]),
        **{name: document[name] for name in plain},
    )


def _result(document: Document, template: Model | None) -> FitResult:
    scores = _each_as(Score, document["scores"])
    plain = {name: document[name] for name in _AS_THEY_ARE}
    plain |= {name: tuple(document[name]) for name in _LISTS}
    return FitResult(
        cow=_cow(document),
        model=_model(document, template),
        follicles=tuple(document["follicles"]),
        size=scores.get(SIZE),
        estradiol=scores.get(ESTRADIOL),
        scores=scores,
        verdicts=_each_as(Verdict, document["verdicts"]),
        noise=_each_as(Noise, document["noise"]),
        trade_offs=tuple(map(tuple, document["trade_offs"])),
        intervals=_each_as(Interval, document["intervals"]),
        profiles=_each_as(Profile, document["profiles"]),
        bootstrap=_bootstrap(document["bootstrap"]) if document["bootstrap"] else None,
        settings=_settings(document["settings"]),
        **plain,
    )
