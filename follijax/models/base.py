"""What every model has: named parameters that can be listed, replaced and checked."""

import dataclasses
import functools
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import ClassVar, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from follijax.display import printable
from follijax.errors import InputError, require, unknown_name
from follijax.models.arrays import Numbers, Scalar, as_float_array, is_traced, require_float64
from follijax.models.inputs import Doses, Input
from follijax.models.parameters import Spec
from follijax.models.triggers import Trigger

SomeModel = TypeVar("SomeModel", bound="Model")
Fields = dict[str, Array]
"""Values for some of a model's fields, by name."""


class Slot(NamedTuple):
    """Where a parameter's name points: a field, and the follicle if it has several values."""

    field: str
    follicle: int | None


class Model(eqx.Module):
    """Base of `FollicleModel` and `OdeModel`."""

    structured_by: ClassVar[tuple[str, ...]] = ()
    """The axes of each follicle's density.

    Solvers choose their method by this, and never by the model's class.
    """

    def jump_days(self) -> Sequence[ArrayLike]:
        """Return the days on which the equations jump, such as the start of a treatment.

        They may be parameters.
        """
        return ()

    def dosing(self) -> Mapping[str, Doses]:
        """Return the doses, by the name of the variable or hormone that they are added to."""
        return {}

    def event_triggers(self) -> Mapping[str, Trigger]:
        """Return the events that depend on the state, by name."""
        return {}

    def parameters(self) -> dict[str, float]:
        """Return the value of every parameter, by a name such as `gamma` or `x0_2`."""
        fields = {field: np.asarray(getattr(self, field)) for field in specs(self)}
        values = {}
        for name, slot in slots(self).items():
            field = fields[slot.field]
            values[name] = float(field if slot.follicle is None else field[slot.follicle])
        return values

    def replace(self, **values: Numbers | Input) -> Self:
        """Return a copy with other fields (`s0=[...]`), entries (`s0_1=0.3`) or inputs."""
        model = with_events_for(self, list(values))
        known = slots(model)
        declared = _declared(type(model))
        fields: dict[str, Array | Input] = {}
        for name in sorted(values, key=lambda name: name in known):  # whole fields first
            given = values[name]
            if isinstance(given, Input) or name in inputs(model):
                if not isinstance(given, Input):
                    raise InputError(f"{name} takes fj.Input(days, values).")
                require(name in inputs(model), f"{name} is not an input of this model.")
                kind = Doses if isinstance(inputs(model)[name], Doses) else Input
                require(
                    isinstance(given, Doses) == (kind is Doses), f"{name} takes fj.{kind.__name__}."
                )
                fields[name] = given
                continue
            if name not in known and name not in declared:
                raise unknown_name("parameter", name, known)
            field, follicle = known.get(name, Slot(name, None))
            value = as_float_array(given)
            shape: tuple[int, ...] = ()
            if declared[field].per_follicle and follicle is None:
                shape = (follicle_count(model),)
            require(
                value.shape in ((), shape), f"{name} takes {shape[0] if shape else 1} value(s)."
            )
            if follicle is not None:
                old = getattr(with_fields(model, fields), field)
                value = jnp.where(np.arange(len(old)) == follicle, value, old)
            elif value.shape != shape:
                value = jnp.broadcast_to(value, shape)
            fields[field] = value
        return with_fields(model, fields)

    def __repr__(self) -> str:
        def shown(value: object) -> str:
            if (
                isinstance(value, jax.Array | np.ndarray)
                and not is_traced(value)
                and value.ndim < 2
            ):
                return np.array2string(
                    np.asarray(value),
                    max_line_width=100,
                    separator=", ",
                    formatter={"float_kind": "{:.6g}".format},
                    threshold=40,
                )
            return repr(value) if isinstance(value, Input) else eqx.tree_pformat(value)

        lines = ""
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            is_empty = isinstance(value, tuple) and not value
            if value is not None and not is_empty:
                indented = shown(value).replace("\n", "\n  ")
                lines += f"  {field.name}={indented},\n"
        return printable(
            f"{type(self).__name__}(\n{lines})" if lines else f"{type(self).__name__}()"
        )


class OdeModel(Model):
    """The base class of a plain system of ODEs, dy/dt = f(t, y), whose variables have names.

    A subclass declares its fields with `parameter`, and states `initial_values` and `rates`. Each
    variable is a number or a vector. Such a model can be simulated, fitted, pooled and swept.

    Examples:
        >>> class Decay(fj.OdeModel):
        ...     rate: float = fj.parameter(default=0.5, fit="lh", units="1/day")
        ...     def initial_values(self): return {"lh": 8.0}
        ...     def rates(self, t, y): return {"lh": -self.rate * y["lh"]}
        >>> round(float(fj.simulate(Decay(), [2.0]).lh[0]), 4)
        2.943
    """

    @abstractmethod
    def initial_values(self) -> Mapping[str, ArrayLike]:
        """Return each variable's value on day 0, by name."""

    @abstractmethod
    def rates(self, t: Scalar, y: Mapping[str, Scalar]) -> Mapping[str, ArrayLike]:
        """Return each variable's change per day, given the day `t` and the variables `y`."""

    def observables(self, t: Scalar, y: Mapping[str, Scalar]) -> Mapping[str, ArrayLike]:
        """Return what a fit compares with an animal's series of the same names.

        By default it is every variable.
        """
        return y


def with_fields(model: SomeModel, fields: Mapping[str, object]) -> SomeModel:
    """Return a copy with the given fields, unconverted and unchecked."""
    copy = object.__new__(type(model))
    for field in dataclasses.fields(model):
        object.__setattr__(copy, field.name, fields.get(field.name, getattr(model, field.name)))
    return copy


def with_events_for(model: SomeModel, names: Sequence[str]) -> SomeModel:
    """Fill in the event days that `names` mention, so that `removal_day_1` can be set."""
    mentioned = {*names, *(name.rpartition("_")[0] for name in names)}
    filled = {}
    for field, spec in _declared(type(model)).items():
        is_event = spec.no_event is not None
        if is_event and field in mentioned and getattr(model, field) is None:
            never = np.full(follicle_count(model), spec.no_event)
            filled[field] = as_float_array(never)
    return with_fields(model, filled)


def follicle_count(model: Model) -> int:
    return len(vars(model)["x0"]) if model.structured_by else 0


@functools.lru_cache(maxsize=64)
def _declared(kind: type[Model]) -> dict[str, Spec]:
    return {
        f.name: f.metadata["follijax"] for f in dataclasses.fields(kind) if "follijax" in f.metadata
    }


def specs(model: Model) -> dict[str, Spec]:
    """The parameters that are not None, the shared ones before those of single follicles."""
    present = []
    for field, spec in _declared(type(model)).items():
        if getattr(model, field) is not None:
            present.append((field, spec))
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


def inputs(model: Model) -> dict[str, Input]:
    values = {field.name: getattr(model, field.name) for field in dataclasses.fields(model)}
    return {name: value for name, value in values.items() if isinstance(value, Input)}


def is_valid(model: Model) -> Bool[Array, ""]:
    """Return whether every parameter lies in its domain.

    Unlike `check_values`, this can be traced.
    """
    valid = jnp.asarray(True)
    for field, spec in specs(model).items():
        value = getattr(model, field)
        valid &= jnp.all(spec.admits(value))
        if spec.below:
            valid &= jnp.all(value < getattr(model, spec.below))
    return valid


def check_follicles(model: Model) -> None:
    """Check a new model's follicles, after repeating each value that was given once for all."""
    x0 = vars(model)["x0"]
    require(np.ndim(x0) == 1 and len(x0), "x0 needs one size per follicle, as a list.")
    for field, spec in specs(model).items():
        shape = np.shape(getattr(model, field))
        if spec.per_follicle and not shape:
            object.__setattr__(model, field, jnp.full(x0.shape, getattr(model, field)))
        elif spec.per_follicle:
            require(shape == x0.shape, f"{field} needs {len(x0)} values, one per follicle.")
        else:
            require(not shape, f"{field} takes one number.")
    check_values(model)


def check_values(model: Model) -> None:
    """Raise an error that names the first parameter outside its domain. Traced values pass."""
    require(
        isinstance(model, Model),
        f"Expected a model, such as fj.preset(name), not a {type(model).__name__}.",
    )
    require_float64()
    if is_traced(model):
        return
    values = model.parameters()
    declared = specs(model)
    for name, (field, follicle) in slots(model).items():
        check_domain(name, values[name], declared[field])
        if cap := declared[field].below:
            cap = cap if cap in values else f"{cap}_{(follicle or 0) + 1}"
            if not values[name] < values[cap]:
                raise InputError(
                    f"{name} = {values[name]:g} must be less than {cap} = {values[cap]:g}."
                )


def check_domain(name: str, value: float, spec: Spec) -> None:
    require(
        spec.admits(value),
        f"{name} = {value:g} is outside the model, which needs {spec.describe(name)}.",
    )
