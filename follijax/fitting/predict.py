"""What a block of models predicts on the grid, with its Jacobian from one forward solve."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from follijax.fitting.problem import Stage
from follijax.fitting.space import Box, Layout, decode
from follijax.models.base import with_fields
from follijax.models.follicles import Scalar
from follijax.solvers.block import Members, WorstMember, all_finite, solve_block
from follijax.solvers.hierarchy import Moments, fewest_moments, moment_rates, size_inputs


def predict(
    layout: Layout,
    stage: Stage,
    u: Float[Array, "lane parameter"],
    box: Box,
    days: Any,
    accuracy: Any,
    skip: Members,
) -> tuple[Float[Array, "day column lane"], Float[Array, "day moving column lane"], Members]:
    """Sizes and estradiol, their derivatives by the stage's coordinates, and the lanes that failed.

    The derivatives are integrated beside the state, so diffrax is traced once and not differentiated.
    """
    model, inputs = layout.model, size_inputs(layout.model)
    sizes_only = inputs is not None and "estradiol" not in stage.series
    sizes_move = inputs is None or bool(inputs & set(stage.fields))
    directions = jnp.eye(u.shape[1])[layout.indices(stage.fields)][:, None, :] * jnp.ones_like(u)[None]

    def fields_at(u: Array) -> dict[str, Array]:
        return {field: value.T for field, value in layout.fields_of(decode(layout, u, box)).items()}

    def each_lane(function: Any) -> Any:
        return jax.vmap(lambda fields, *rest: function(with_fields(model, fields), *rest), -1, -1)

    def kept(y: Moments) -> Any:
        return y._replace(log_s_bar=None, central=(), e2=None) if sizes_only else y  # type: ignore[arg-type]

    def moving(y: Any) -> Any:
        return y if sizes_move else y._replace(log_x=None)

    def with_derivatives(function: Any, primals: Any, tangents: Any) -> Any:
        return jax.vmap(lambda *along: jax.jvp(function, primals, along), out_axes=(None, 0))(*tangents)

    fields, by_direction = with_derivatives(fields_at, (u,), (directions,))
    start, start_derivatives = with_derivatives(
        each_lane(lambda m: kept(fewest_moments(m))), (fields,), (by_direction,)
    )
    # Within the equations, only these fields can have derivatives; leaving the rest out saves the work.
    varying = [
        f
        for f, spec in layout.specs.items()
        if f in stage.fields or spec.below or (spec.search.scale and sizes_move)
    ]

    def rates(t: Scalar, both: tuple[Any, Any]) -> tuple[Any, Any]:
        def one(model: Any, y: Moments) -> Any:
            return kept(moment_rates(model, t, y._replace(log_s_bar=y.log_x) if sizes_only else y))

        def block(varied: dict[str, Array], y: Any) -> Any:
            return each_lane(one)(fields | varied, y if sizes_move else y._replace(log_x=both[0].log_x))

        primals = {field: fields[field] for field in varying}, moving(both[0])
        value, derivatives = with_derivatives(
            block, primals, ({f: by_direction[f] for f in varying}, both[1])
        )
        return value, moving(derivatives)

    start_both = start, moving(start_derivatives)
    control = WorstMember(days[-1], accuracy.tolerance, accuracy.budget, skip | ~all_finite(start), _errors)
    saved, dropped, _ = solve_block(
        rates, start_both, control, days, lambda both: [(y.log_x, y.e2) for y in both]
    )
    return (*_observed(saved, len(directions)), dropped)


def _errors(y_error: tuple[Moments, Any], y: tuple[Moments, Any]) -> Moments:
    """The state alone is controlled. A follicle that has long vanished need not be followed closely."""
    return y_error[0]._replace(log_x=y_error[0].log_x / jnp.maximum(1, -y[0].log_x))


def _observed(saved: Any, moving: int) -> tuple[Array, Array]:
    (log_x, e2), (d_log_x, d_e2) = saved
    x = jnp.exp(log_x)
    days, follicles, lanes = x.shape
    d_x = jnp.zeros((days, moving, follicles, lanes)) if d_log_x is None else x[:, None] * d_log_x
    e2, d_e2 = (jnp.zeros((days, lanes)), jnp.zeros((days, moving, lanes))) if e2 is None else (e2, d_e2)
    return jnp.concatenate([x, e2[:, None]], axis=1), jnp.concatenate([d_x, d_e2[:, :, None]], axis=2)
