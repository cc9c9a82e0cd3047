"""What a block of models predicts on the grid, with its Jacobian from one forward solve."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from follijax.fitting.problem import Stage
from follijax.fitting.space import Layout, Limits, decode
from follijax.models.base import with_fields
from follijax.models.follicles import FollicleModel, Scalar
from follijax.solvers.block import Members, WorstMember, all_finite, solve_block
from follijax.solvers.hierarchy import Moments, fewest_moments, moment_rates, size_inputs

Fields = dict[str, Float[Array, "... lane"]]


def predict(
    layout: Layout,
    stage: Stage,
    u: Float[Array, "lane parameter"],
    limits: Limits,
    days: Any,
    accuracy: Any,
    skip: Members,
) -> tuple[Float[Array, "day column lane"], Float[Array, "day moving column lane"], Members]:
    """Sizes and estradiol, their derivatives by the stage's coordinates, and the lanes that failed.

    The derivatives are integrated beside the state, so diffrax is traced once and not differentiated.
    """
    directions = jnp.eye(u.shape[1])[layout.indices(stage.fields)][:, None, :] * jnp.ones_like(u)[None]

    def fields_at(u: Array) -> Fields:
        return {field: value.T for field, value in layout.fields_of(decode(layout, u, limits)).items()}

    system = _Sensitivities(layout, stage, *_along_each(fields_at, (u,), (directions,)))
    start = system.start()
    control = WorstMember(accuracy.tolerance, accuracy.budget, skip | ~all_finite(start[0]), _errors)
    saved, dropped, _ = solve_block(system.rates, start, control, days, lambda both: [(y.log_x, y.e2) for y in both])
    return (*_observed(saved, len(directions)), dropped)


def _along_each(function: Any, primals: Any, tangents: Any) -> Any:
    """The value, and its derivative along each of a stack of tangents."""
    return jax.vmap(lambda *tangent: jax.jvp(function, primals, tangent), out_axes=(None, 0))(*tangents)


class _Sensitivities:
    """The moment ODEs of every lane, paired with their derivatives. What a stage does not need is None."""

    def __init__(self, layout: Layout, stage: Stage, fields: Fields, field_derivatives: Fields) -> None:
        self.model, self.fields, self.field_derivatives = layout.model, fields, field_derivatives
        inputs = size_inputs(self.model)
        self.sizes_only = inputs is not None and "estradiol" not in stage.series
        self.sizes_move = inputs is None or bool(inputs & set(stage.fields))
        # A field can also move through the scale that its coordinate is relative to.
        self.varying = [f for f, spec in layout.specs.items() if f in stage.fields or spec.below or spec.search.scale]

    def start(self) -> tuple[Moments, Moments]:
        initial = self._in_each_lane(fewest_moments)
        y, derivatives = _along_each(initial, (self.fields,), (self.field_derivatives,))
        return y, self._moving(derivatives)

    def rates(self, t: Scalar, both: tuple[Moments, Moments]) -> tuple[Moments, Moments]:
        y, derivatives = both

        def of_one(model: FollicleModel, y: Moments) -> Moments:
            # Sizes that ignore maturity need only something of its shape.
            return moment_rates(model, t, y._replace(log_s_bar=y.log_x) if self.sizes_only else y)

        def of_block(varied: Fields, moving: Moments) -> Moments:
            whole = moving if self.sizes_move else moving._replace(log_x=y.log_x)
            return self._in_each_lane(of_one)(self.fields | varied, whole)

        varied, tangents = ({f: fields[f] for f in self.varying} for fields in (self.fields, self.field_derivatives))
        value, change = _along_each(of_block, (varied, self._moving(y)), (tangents, derivatives))
        return value, self._moving(change)

    def _in_each_lane(self, function: Callable[..., Moments]) -> Callable[..., Moments]:
        def one(fields: Fields, *rest: Any) -> Any:
            y: Any = function(with_fields(self.model, fields), *rest)
            return y._replace(log_s_bar=None, central=(), e2=None) if self.sizes_only else y

        return jax.vmap(one, -1, -1)

    def _moving(self, y: Any) -> Moments:
        return y if self.sizes_move else y._replace(log_x=None)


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
