"""From the name of a model on the command line to the model."""

import hashlib
import sys
import traceback
import types
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from follijax.cli.options import values_in
from follijax.errors import InputError, require, unknown_name
from follijax.models.base import Model, check_values
from follijax.models.presets import PRESETS, preset
from follijax.runtime import installation

if TYPE_CHECKING:
    from follijax.fitting.result import FitResult

_USUAL_LAST_DAY = 12.0


class NamedModel(NamedTuple):
    model: Model
    title: str
    last_day: float


def model_named(name: str) -> NamedModel:
    """life-cycle, a preset, or FILE.py:NAME."""
    if name == "life-cycle":  # alone, it needs follicles to solve for
        return NamedModel(preset("heifer-cycle"), name, PRESETS["heifer-cycle"].last_day)
    file, _, variable = name.rpartition(":")
    if file.endswith(".py"):
        return NamedModel(_from_file(Path(file), variable), variable, _USUAL_LAST_DAY)
    require(not name.endswith(".py"), f"Name the model in that file too, as in {name}:model.")
    return NamedModel(preset(name), name, PRESETS[name].last_day)


def stored_fit(path: Path, model_file: str | None) -> "FitResult":
    from follijax.fitting.storage import load_fit  # A sweep of a preset needs none of the fitter.

    model = None if model_file is None else model_named(model_file).model
    return load_fit(path, model=model)


def model_in(argument: str | None, model_file: str | None, changes: list[str] | None) -> NamedModel:
    """From a command's MODEL, --model and --set."""
    name = argument or model_file
    if name is None:
        raise InputError("Name a model: a preset, a fit.json, or --model FILE.py:NAME.")
    path = Path(name)
    is_file = path.exists() or path.suffix
    is_fit = is_file and name not in PRESETS and ".py" not in path.suffix
    if argument and is_fit:
        result = stored_fit(Path(argument), model_file)
        span = result.last_day - result.start_day
        chosen = NamedModel(result.model, f"Fit of {result.cow.label}", span)
    else:
        require(
            not (argument and model_file),
            f"Both {argument} and --model name a model. Give one, or a fit.json with --model.",
        )
        chosen = model_named(name)
    require(chosen.model.parameters() or not changes, f"{name} has no parameters to set.")
    model = chosen.model.replace(**values_in("--set", changes))
    check_values(model)
    return chosen._replace(model=model)


def _from_file(path: Path, variable: str) -> Model:
    """Return the model that a user's file holds under this name."""
    require(path.is_file(), f"There is no file {str(path)!r}.")
    variables = _run(path)
    if isinstance(variables.get(variable), type):
        raise InputError(
            f"{variable} is a class. "
            f"Name an instance of it, made in the file by model = {variable}(...)."
        )
    models = {name: value for name, value in variables.items() if isinstance(value, Model)}
    if variable not in models:
        raise unknown_name(f"model in {path}:", variable, models)
    return models[variable]


def _run(path: Path) -> dict[str, object]:
    """Run a file as a module, so that what stands under `if __name__ == "__main__"` does not."""
    whole_path = path.resolve()
    digest = hashlib.sha256(str(whole_path).encode()).hexdigest()
    module = types.ModuleType(f"_own_model_{digest[:8]}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    sys.path.append(str(whole_path.parent))  # It may import its neighbours.
    installation.note_foreign_code()
    try:
        exec(compile(path.read_bytes(), path, "exec"), vars(module))
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        where = f"{path}, line {lines[-1]}" if lines else path
        raise InputError(f"{where}: {type(error).__name__}: {error}") from error
    return vars(module)
