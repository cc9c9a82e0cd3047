"""`fit.json`. docs/formats.md describes it."""

import dataclasses
import json
import math
import os
from pathlib import Path
from typing import Any

from follijax.data.cow import Cow, Measurement
from follijax.errors import InputError, require
from follijax.files import write_text
from follijax.fitting.result import Band, Bootstrap, FitResult, Interval, Profile, Score
from follijax.fitting.settings import Settings
from follijax.models.base import check_values, describe_model, specs, with_fields
from follijax.models.competition import CompetingFollicles
from follijax.models.follicles import FollicleModel
from follijax.models.parameters import as_float_array
from follijax.models.sisyphe import Sisyphe

FORMAT = 1
_BUILT_IN = {kind.__name__: kind for kind in (CompetingFollicles, Sisyphe)}
_AS_THEY_ARE = ("start_day", "aicc", "dominant_follicles", "standard_errors", "start_losses", "versions")
_LISTS = ("warnings", "assumptions", "poorly_determined")


def save_fit(result: FitResult, path: str | os.PathLike[str]) -> None:
    """Write everything in the result to a JSON file, atomically."""
    values = {field: getattr(result.model, field).tolist() for field in specs(result.model)}
    own = {field: value for field, value in values.items() if isinstance(value, list)}
    built_in = type(result.model) in _BUILT_IN.values() and not result.model.transformations
    document = {
        "format": FORMAT,
        "cow": result.cow.name,
        "wave": result.cow.wave,
        "model": describe_model(result.model) | {"built_in": built_in},
        "parameters": {field: value for field, value in values.items() if field not in own},
        "follicles": {name: {field: own[field][k] for field in own} for k, name in enumerate(result.follicles)},
        **{name: getattr(result, name) for name in ("size", "estradiol", "intervals", *_LISTS, *_AS_THEY_ARE)},
        **{name: getattr(result, name) for name in ("trade_offs", "profiles", "bootstrap")},
        "seed": result.settings.seed,
        "settings": dataclasses.asdict(result.settings),
        "observations": result.cow.measurements,
    }
    write_text(Path(path), json.dumps(_plain(document), indent=1, allow_nan=False) + "\n")


def _plain(value: Any) -> Any:
    """Named tuples become objects. JSON has no infinity, which a bound can be, so that becomes "inf"."""
    value = value._asdict() if hasattr(value, "_asdict") else value
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def load_fit(path: str | os.PathLike[str], *, model: FollicleModel | None = None) -> FitResult:
    """Read a `fit.json`. For a model of your own, pass any instance of it; it gets the stored parameters."""
    try:
        document = json.loads(Path(path).read_text(encoding="utf-8-sig"))
        version = document["format"]
        require(version == FORMAT, f"it has format {version!r}, and this follijax reads {FORMAT}. Upgrade follijax.")
        return _result(document, model)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    except InputError as error:
        raise InputError(f"Cannot use {path}: {error}") from error
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is not a whole fit.json ({type(error).__name__}: {error}).") from error


def _model(document: dict[str, Any], template: FollicleModel | None) -> FollicleModel:
    follicles, described = list(document["follicles"].values()), document["model"]
    values = document["parameters"] | {field: [follicle[field] for follicle in follicles] for field in follicles[0]}
    if template is None:
        require(described["built_in"], f"it was fitted with your own {described['class']}. Pass one as model=.")
        return _BUILT_IN[described["class"]](**values, **described["options"])
    require(set(values) == set(specs(template)), f"its parameters are not those of {type(template).__name__}.")
    model = with_fields(template, {field: as_float_array(value) for field, value in values.items()})
    check_values(model)
    return model


def _each(kind: Any, objects: dict[str, Any]) -> dict[str, Any]:
    return {name: kind(**fields) for name, fields in objects.items()}


def _result(document: dict[str, Any], template: FollicleModel | None) -> FitResult:
    settings, resampled = document["settings"], document["bootstrap"]
    bounds = {name: [float(end) for end in pair] for name, pair in settings["bounds"].items()}
    if resampled:
        nested = {
            "bands": _each(Band, resampled["bands"]),
            "event_intervals": _each(Interval, resampled["event_intervals"]),
        }
        resampled = Bootstrap(**resampled | nested)
    return FitResult(
        cow=Cow(document["cow"], [Measurement(**row) for row in document["observations"]], document["wave"]),
        model=_model(document, template),
        follicles=tuple(document["follicles"]),
        size=document["size"] and Score(**document["size"]),
        estradiol=document["estradiol"] and Score(**document["estradiol"]),
        trade_offs=tuple(map(tuple, document["trade_offs"])),
        intervals=_each(Interval, document["intervals"]),
        profiles=_each(Profile, document["profiles"]),
        bootstrap=resampled,
        settings=Settings(**settings | {"bounds": bounds}),
        **{name: document[name] for name in _AS_THEY_ARE},
        **{name: tuple(document[name]) for name in _LISTS},  # type: ignore[arg-type]
    )
