"""What identifies a model in stored results, beside its parameters."""

import dataclasses
import hashlib
import re
from collections.abc import Iterable

import equinox as eqx
import jax
import numpy as np

from follijax.files import Json
from follijax.models.base import Model, inputs, specs
from follijax.runtime.installation import is_built_in
from follijax.solvers.odes.dependencies import has_odes, trace


def is_built_in_model(model: Model) -> bool:
    return is_built_in(type(model)) and not getattr(model, "transformations", ())


def describe_model(model: Model) -> dict[str, Json]:
    """Return the class, its plain options, its inputs, and a digest of fields such as networks."""
    fields = {field.name: getattr(model, field.name) for field in dataclasses.fields(model)}
    static = {field.name for field in dataclasses.fields(model) if field.metadata.get("static")}
    options = {}
    for name, value in fields.items():
        if name in static and isinstance(value, str | float | int):
            options[name] = value
    described: dict[str, Json] = {"class": type(model).__name__, "options": options}

    filled = {}
    for name, given in inputs(model).items():
        if not given.is_empty:
            days = np.asarray(given.days).tolist()
            filled[name] = {"days": days, "values": np.asarray(given.values).tolist()}
    if filled:
        described["inputs"] = filled

    declared = {*specs(model), *inputs(model)}
    others = [value for name, value in fields.items() if name not in declared]
    numbers = []
    for leaf in jax.tree.leaves(others):
        is_option = any(leaf is option for option in options.values())
        if eqx.is_array_like(leaf) and not is_option:
            numbers.append(leaf)
    if numbers:
        described["other_fields_sha256"] = _digest(numbers)
    return described


def equations_digest(model: Model) -> str | None:
    """Return a digest of the traced equations, with the global variables that they read.

    It depends on JAX's version.
    """
    if not has_odes(model):
        return None
    program, _ = trace(model)
    text = re.sub(r"0x[0-9a-f]+|at \S+\.py:\d+", "", str(program.jaxpr))
    return _digest([np.frombuffer(text.encode(), np.uint8), *program.consts])


def fingerprint(model: Model, *bounds: np.ndarray) -> str | None:
    """Return a digest of all that a fit takes from a model.

    It is None if the equations cannot be traced.
    """
    equations = "built in" if is_built_in_model(model) else equations_digest(model)
    declared = [
        (field, spec.fit, spec.below, spec.search.log, spec.search.prior)
        for field, spec in specs(model).items()
    ]
    text = repr((equations, describe_model(model), model.parameters(), declared))
    return equations and _digest([np.frombuffer(text.encode(), np.uint8), *bounds])


def _digest(arrays: Iterable[object]) -> str:
    digest = hashlib.sha256()
    for array in map(np.asarray, arrays):
        digest.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return digest.hexdigest()
