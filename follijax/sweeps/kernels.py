"""Solving one block of members. Arrays come out with the member as their last axis."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from follijax.models.base import is_valid, slots, with_fields
from follijax.models.follicles import FollicleModel, Scalar, initial_estradiol
from follijax.solvers.block import Members, WorstMember, all_finite, solve_block
from follijax.solvers.hierarchy import Moments, fewest_moments, moment_rates, size_inputs
from follijax.solvers.integrate import Request
from follijax.solvers.peaks import PEAK_DAYS, peak_of
from follijax.solvers.simulate import solve
from follijax.sweeps.peak import PeakWatcher

Block = Float[Array, "varied member"]


def _varied_fields(model: FollicleModel, names: tuple[str, ...], values: Block) -> tuple[dict[str, Array], Members]:
    """The fields that vary, and which members are valid. The others get the model's own values."""
    varied = {slots(model)[name].field for name in names}

    def one(values: Array) -> tuple[dict[str, Array], Array]:
        member = model.replace(**dict(zip(names, values, strict=True)))
        valid = is_valid(member)
        fields = {f: jnp.where(valid, getattr(member, f), getattr(model, f)).astype(values.dtype) for f in varied}
        return fields, valid

    return jax.vmap(one, -1, -1)(values)


def moments_block(
    model: FollicleModel,
    names: tuple[str, ...],
    days: Array,
    accuracy: tuple[Scalar, Scalar],
    values: Block,
    skip: Members,
) -> dict[str, Array]:
    """Where sizes do not depend on what is varied, they are solved once for the whole block."""
    dtype, inputs = values.dtype, size_inputs(model)
    fields, valid = _varied_fields(model, names, values)
    model = jax.tree.map(lambda leaf: leaf.astype(dtype) if eqx.is_inexact_array(leaf) else leaf, model)
    shared = inputs is not None and not inputs & set(fields)
    axes: Any = Moments(None if shared else -1, -1, -1, -1)  # type: ignore[arg-type]

    def with_member_axis(y: Moments) -> Moments:
        return y._replace(log_x=y.log_x[:, None]) if shared else y

    def start_of(fields: dict[str, Array]) -> Moments:
        y = fewest_moments(with_fields(model, fields))
        y = y._replace(log_x=jnp.log(model.x0)) if shared else y
        return jax.tree.map(lambda leaf: leaf.astype(dtype), y)

    def rates(t: Scalar, y: Moments) -> Moments:
        return jax.vmap(lambda fields, y: moment_rates(with_fields(model, fields), t, y), (-1, axes), axes)(fields, y)

    def errors(error: Moments, y: Moments) -> Moments:
        """An error in a logarithm is relative, so it weighs more where estradiol is high."""
        weight = 1.0 if y.e2 is None else jnp.maximum(1, jnp.abs(y.e2))[None]
        return error._replace(log_x=with_member_axis(error).log_x * weight, log_s_bar=error.log_s_bar * weight)

    def save(y: Moments) -> dict[str, Any]:
        state = with_member_axis(y).state
        return {"x": jnp.broadcast_to(state.x, state.s.shape), "s": state.s} | ({} if y.e2 is None else {"e2": y.e2})

    control = WorstMember(*accuracy, skip | ~valid, errors)
    has_estradiol = initial_estradiol(model) is not None
    solver = PeakWatcher() if has_estradiol else diffrax.Tsit5()
    curves, dropped, state = solve_block(rates, jax.vmap(start_of, -1, axes)(fields), control, days, save, solver)
    peak = {"e2_peak": state[1].height, "e2_peak_day": state[1].time * days[-1]} if has_estradiol else {}
    return curves | peak | {"valid": valid, "ok": ~dropped & all_finite(curves)}


def density_block(
    model: FollicleModel, names: tuple[str, ...], method: str, request: Request, values: Block, skip: Members
) -> dict[str, Array]:
    fields, valid = _varied_fields(model, names, values)
    # Further days, on which to look for the peak.
    days = jnp.concatenate([request.days, jnp.linspace(0, request.days[-1], PEAK_DAYS)])
    order, asked = jnp.argsort(days), len(request.days)
    place = jnp.argsort(order)

    def one(fields: dict[str, Array]) -> dict[str, Array]:
        wave = solve(with_fields(model, fields), None, request._replace(days=days[order]), method)
        named = {"x": wave.x, "s": wave.s, "e2": wave.e2, "variance": wave.variance, "lost": wave.lost}
        results = {name: curve[place[:asked]] for name, curve in named.items() if curve is not None}
        if wave.e2 is not None:
            results["e2_peak_day"], results["e2_peak"] = peak_of(days[asked:], wave.e2[place[asked:]])
        return results | {"density": wave.density[-1], "ok": wave.ok}

    results = jax.vmap(one, -1, -1)(fields)
    return results | {"valid": valid, "ok": results["ok"] & valid & ~skip}
