"""What every model has: named parameters that can be listed, replaced and checked."""

import dataclasses
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from follijax.errors import InputError, require, unknown_name
from follijax.models.parameters import Spec, as_float_array, is_traced


class Slot(NamedTuple):
    """Where a parameter's name points: a field, and the follicle if the field has several values."""

    field: str
    follicle: int | None


class Model(eqx.Module):
    """Base of `FollicleModel` and `OdeModel`."""

    def parameters(self) -> dict[str, float]:
        """Every parameter by name, such as `gamma` or `x0_2`."""
        fields = {field: np.asarray(getattr(self, field)) for field in specs(self)}
        return {
            name: float(fields[field] if follicle is None else fields[field][follicle])
            for name, (field, follicle) in slots(self).items()
        }

    def replace(self, **values: ArrayLike) -> Self:
        """A copy with other values, for whole fields (`s0=[...]`) or single entries (`s0_1=0.3`)."""
        known, declared = slots(self), _declared(self)
        fields: dict[str, Any] = {}
        for name in sorted(values, key=lambda name: name in known):  # whole fields first
            if name not in known and name not in declared:
                raise unknown_name("parameter", name, known)
            field, follicle = known.get(name, Slot(name, None))
            value = as_float_array(values[name])
            whole = declared[field].per_follicle and follicle is None
            shape = np.shape(getattr(self, "x0", ())) if whole else ()
            require(value.shape in ((), shape), f"{name} takes {shape[0] if shape else 1} value(s).")
            if follicle is not None:
                old = fields.get(field, getattr(self, field))
                value = jnp.where(np.arange(len(old)) == follicle, value, old)
            elif value.shape != shape:
                value = jnp.broadcast_to(value, shape)
            fields[field] = value
        return with_fields(self, fields)


class OdeModel(Model):
    """A plain system of ODEs in named variables, with no density behind it."""

    @abstractmethod
    def initial_values(self) -> Mapping[str, ArrayLike]: ...

    @abstractmethod
    def rates(self, t: Float[Array, ""], y: Mapping[str, Float[Array, ""]]) -> Mapping[str, ArrayLike]: ...


def with_fields(model: Any, fields: Mapping[str, Any]) -> Any:
    """A copy with the given fields, unconverted and unchecked."""
    copy = object.__new__(type(model))
    for field in dataclasses.fields(model):
        object.__setattr__(copy, field.name, fields.get(field.name, getattr(model, field.name)))
    return copy


def _declared(model: Model) -> dict[str, Spec]:
    return {f.name: f.metadata["follijax"] for f in dataclasses.fields(model) if "follijax" in f.metadata}


def specs(model: Model) -> dict[str, Spec]:
    """The parameters that are not None, the shared ones before those of single follicles."""
    present = [(field, spec) for field, spec in _declared(model).items() if getattr(model, field) is not None]
    return dict(sorted(present, key=lambda item: item[1].per_follicle))


def slots(model: Model) -> dict[str, Slot]:
    found: dict[str, Slot] = {}
    for field in specs(model):
        shape = np.shape(getattr(model, field))
        if shape:
            found |= {f"{field}_{k + 1}": Slot(field, k) for k in range(shape[0])}
        else:
            found[field] = Slot(field, None)
    return found


def describe_model(model: Model) -> dict[str, Any]:
    """The class and its plain options, for stored results."""
    options = {f.name: getattr(model, f.name) for f in dataclasses.fields(model) if f.metadata.get("static")}
    plain = {name: value for name, value in options.items() if isinstance(value, str | float | int)}
    return {"class": type(model).__name__, "options": plain}


def is_valid(model: Model) -> Bool[Array, ""]:
    """Whether every parameter lies in its domain; the traceable twin of `check_values`."""
    valid = jnp.asarray(True)
    for field, spec in specs(model).items():
        value = getattr(model, field)
        valid &= jnp.all(spec.admits(value))
        if spec.below:
            valid &= jnp.all(value < getattr(model, spec.below))
    return valid


def check_values(model: Model) -> None:
    """Raise an error that names the first parameter outside its domain. Traced values pass."""
    if is_traced(model):
        return
    values, declared = model.parameters(), specs(model)
    for name, (field, follicle) in slots(model).items():
        check_domain(name, values[name], declared[field])
        if cap := declared[field].below:
            cap = cap if cap in values else f"{cap}_{(follicle or 0) + 1}"
            if not values[name] < values[cap]:
                raise InputError(f"{name} = {values[name]:g} must be less than {cap} = {values[cap]:g}.")


def check_domain(name: str, value: float, spec: Spec) -> None:
    require(spec.admits(value), f"{name} = {value:g} is outside the model, which needs {spec.describe(name)}.")
