"""Solving one block of members. Arrays come out with the member as their last axis."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from follijax.conventions import E2
from follijax.models.arrays import AnyArray, Days
from follijax.models.base import Fields, Model, is_valid, slots, with_fields
from follijax.models.follicles import FollicleModel
from follijax.models.ode_variables import level_names
from follijax.models.sisyphe_age import AgeSisyphe
from follijax.runtime.compiling import compiled
from follijax.runtime.members_last import MEMBER
from follijax.solvers.age_trajectory import solve_age_model
from follijax.solvers.curves import PEAK_DAYS, peak_of
from follijax.solvers.methods import solve
from follijax.solvers.odes.block import Block, MemberFlags
from follijax.solvers.odes.equations import curves_of
from follijax.solvers.odes.timeline import events_of
from follijax.solvers.request import Accuracy, Request
from follijax.sweeps.columns import Results

Varied = Float[Array, "varied member"]
_BRIEF = 2e-3  # As a share of the day. float32 gives the length of a longer event to about 1e-4.


def _varied_fields(
    model: Model, names: tuple[str, ...], values: Varied
) -> tuple[Fields, MemberFlags]:
    """The fields that vary, and which members are valid. The others get the model's own values."""
    varied = {slots(model)[name].field for name in names}

    def one(values: Array) -> tuple[Fields, Array]:
        member = model.replace(**dict(zip(names, values, strict=True)))
        valid = is_valid(member)
        fields = {}
        for field in varied:
            value = jnp.where(valid, getattr(member, field), getattr(model, field))
            fields[field] = value.astype(values.dtype)
        return fields, valid

    return jax.vmap(one, MEMBER, MEMBER)(values)


def moments_block(
    model: Model,
    names: tuple[str, ...],
    days: Days,
    accuracy: Accuracy,
    values: Varied,
    skip: MemberFlags,
) -> Results:
    fields, valid = _varied_fields(model, names, values)
    floats, others = eqx.partition(model, eqx.is_inexact_array)
    floats = jax.tree.map(lambda leaf: leaf.astype(values.dtype), floats)
    model = eqx.combine(floats, others)
    block = Block(model, fields, days, accuracy)
    solution = block.solve(skip | ~valid, curves_of, find_peaks=True)
    peaks = solution.peaks or {}
    return Results(
        curves=solution.curves,
        peaks={name: peak.height for name, peak in peaks.items()},
        peak_days={name: peak.day for name, peak in peaks.items()},
        last_density=None,
        valid=valid,
        ok=~solution.failed,
        exhausted=solution.exhausted,
    )


@compiled
def has_brief_events(
    model: Model, names: tuple[str, ...], values: Varied | AnyArray
) -> MemberFlags:
    """Return which members have two events so close that float32 blurs the time between them."""
    fields, _ = _varied_fields(model, names, values)

    def of_one(fields: Fields) -> Array:
        days = jnp.sort(jnp.concatenate(events_of(with_fields(model, fields))))
        gaps = jnp.diff(days)
        is_brief = (gaps > 0) & (gaps < _BRIEF * days[1:])
        return jnp.any(is_brief & jnp.isfinite(gaps))

    return jax.vmap(of_one, MEMBER)(fields)


def density_block(
    model: FollicleModel,
    names: tuple[str, ...],
    method: str,
    request: Request,
    values: Varied,
    skip: MemberFlags,
) -> Results:
    fields, valid = _varied_fields(model, names, values)
    # Further days, on which to look for the peaks.
    further_days = jnp.linspace(0, request.days[-1], PEAK_DAYS)
    days = jnp.concatenate([request.days, further_days])
    order = jnp.argsort(days)
    of_asked, of_further = jnp.split(jnp.argsort(order), [len(request.days)])
    on_all_days = request._replace(days=days[order])

    def one(fields: Fields, valid: Array, skip: Array) -> Results:
        wave = solve(with_fields(model, fields), None, on_all_days, method)
        assert wave.density is not None
        curves: dict[str, Any] = {
            "x": wave.x,
            "s": wave.s,
            "variance": wave.variance,
            "lost": wave.lost,
        }
        peaks = {}
        peak_days = {}
        for name in level_names(model):
            curves[name] = wave.e2 if name == E2 else wave.outputs[name]
            peak_days[name], peaks[name] = _peaks_of(further_days, curves[name][of_further])
        return Results(
            curves={name: curve[of_asked] for name, curve in curves.items()},
            peaks=peaks,
            peak_days=peak_days,
            last_density=wave.density[-1],
            valid=valid,
            ok=wave.ok & valid & ~skip,
            exhausted=None if wave.exhausted is None else wave.exhausted > 0,
        )

    return jax.vmap(one, MEMBER, MEMBER)(fields, valid, skip)


def _peaks_of(days: Days, curve: Array) -> tuple[Array, Array]:
    return peak_of(days, curve) if curve.ndim == 1 else jax.vmap(peak_of, (None, 1))(days, curve)


def age_block(
    model: AgeSisyphe, names: tuple[str, ...], request: Request, values: Varied, skip: MemberFlags
) -> Results:
    def one(member: tuple[Fields, Array, Array]) -> Results:
        fields, valid, skip = member
        wave = solve_age_model(with_fields(model, fields), request, False)
        return Results(
            curves={name: curve for name, curve in wave.curves().items() if curve is not None},
            peaks={},
            peak_days={},
            last_density=None,
            valid=valid,
            ok=wave.ok & valid & ~skip,
            ovulation_day=wave.ovulation_day,
        )

    # One at a time: a member's grid fills a core's cache, and members would wait for the one with
    # the shortest steps.
    fields, valid = _varied_fields(model, names, values)
    members = jax.tree.map(lambda array: jnp.moveaxis(array, MEMBER, 0), (fields, valid, skip))
    results = jax.lax.map(one, members)
    return jax.tree.map(lambda array: jnp.moveaxis(array, 0, MEMBER), results)
