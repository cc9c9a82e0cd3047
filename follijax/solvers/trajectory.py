"""The result of a simulation."""

import dataclasses
import math
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from follijax.display import printable
from follijax.errors import require
from follijax.models.arrays import is_traced

if TYPE_CHECKING:
    import pandas as pd

ByFollicle = Float[Array, "day follicle"]


def numbered_curves(name: str, curves: Float[np.ndarray, "day *entry"]) -> dict[str, np.ndarray]:
    """Return one curve under its name, or several as `name_1`, `name_2`, …"""
    if curves.ndim == 1:
        return {name: curves}
    return {f"{name}_{number}": curve for number, curve in enumerate(curves.T, 1)}


class Tabulated:
    """A solution that shows as a table."""

    if TYPE_CHECKING:

        @property
        def days(self) -> Array: ...
        @property
        def steps(self) -> Array: ...
        @property
        def method(self) -> str: ...

    def curves(self) -> dict[str, Array | None]:
        raise NotImplementedError

    def table(self) -> "pd.DataFrame":
        """Return a row per day: `day`, `x_1`…, `s_1`…, the hormones and the outputs."""
        import pandas as pd

        columns = {"day": np.asarray(self.days)}
        for name, curves in self.curves().items():
            if curves is not None:
                label = "variable_day" if name == "day" else name
                columns |= numbered_curves(label, np.asarray(curves))
        return pd.DataFrame(columns)

    def __repr__(self) -> str:
        if is_traced(self) or self.days.ndim > 1:
            return f"Trajectory(method={self.method!r}, days of shape {self.days.shape})"
        table = self.table().to_string(
            index=False, max_rows=8, max_cols=10, float_format="{:.5g}".format
        )
        return printable(f"Trajectory by {self.method}, in {int(self.steps)} steps\n{table}")

    def _repr_html_(self) -> str | None:
        if is_traced(self) or self.days.ndim > 1:
            return None
        return self.table().to_html(
            index=False, max_rows=12, max_cols=20, float_format="{:.5g}".format
        )


# Not an Equinox module, whose structure does not survive the pickling that stored programs need.
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Trajectory(Tabulated):
    """The result of `simulate`.

    The first axis of each curve is the day, and the second is the follicle.

    What the model or the method does not give is None. Each of the `outputs` is an attribute too,
    and `trajectory[name]` finds one that is called like another attribute.

    Attributes:
        days: the days that were saved.
        ok: whether the solve succeeded.
        steps: how many steps it took.
        outputs: the other hormones and quantities, or the variables of a plain ODE, by name.
        method: the method that was used.
        x: the sizes.
        s_bar: the relative maturities.
        e2: estradiol.
        central_moments: those of the orders 2, 3, …
        lower: the lowest maturity of any cell.
        upper: the highest maturity of any cell.
        exit_day: when cells first reached the maturity 0 or 1. It is infinite if none did.
        lost: the mass that has left [0, 1].
        density: the cell averages, with the axes day, follicle and cell.
        closure: a sentence on the approximation, if the moments do not close.
        failure_day: when the solver gave up. It is infinite if it did not.
        trigger_days: the days on which each trigger fired, along the last axis. Unused places are
            infinite.
        exhausted: 1 if the solver gave up because it needed too many steps.

    Examples:
        >>> wave = fj.simulate(fj.preset("cow419-wave1"), [0.0, 5.0])
        >>> list(wave.table().columns[:4])
        ['day', 'x_1', 'x_2', 'x_3']
    """

    days: Float[Array, " day"]
    ok: Bool[Array, ""]
    steps: Int[Array, ""]
    outputs: dict[str, Float[Array, "day ..."]]
    method: str = dataclasses.field(metadata={"static": True})
    x: ByFollicle | None = None
    s_bar: ByFollicle | None = None
    e2: Float[Array, " day"] | None = None
    central_moments: tuple[ByFollicle, ...] = ()
    lower: ByFollicle | None = None
    upper: ByFollicle | None = None
    exit_day: Float[Array, ""] | None = None
    lost: ByFollicle | None = None
    density: Float[Array, "day follicle cell"] | None = None
    closure: str | None = dataclasses.field(default=None, metadata={"static": True})
    failure_day: Float[Array, ""] | None = None
    trigger_days: dict[str, Float[Array, "..."]] = dataclasses.field(default_factory=dict)
    exhausted: Float[Array, ""] | None = None

    def __getitem__(self, name: str) -> Float[Array, "day ..."]:
        """Return a variable, hormone or output by name, even one named like an attribute."""
        return self.outputs[name] if name in self.outputs else getattr(self, name)

    def __getattr__(self, name: str) -> Float[Array, "day ..."]:
        if name in vars(self).get("outputs", {}):
            return self.outputs[name]
        raise AttributeError(f"This trajectory has no {name!r}.")

    @property
    def s(self) -> ByFollicle | None:
        return None if self.x is None or self.s_bar is None else self.x * self.s_bar

    @property
    def variance(self) -> ByFollicle | None:
        return self.central_moments[0] if self.central_moments else None

    @property
    def edges(self) -> Float[Array, " edge"] | None:
        """The boundaries of the cells of `density`."""
        return None if self.density is None else jnp.linspace(0, 1, self.density.shape[-1] + 1)

    def moment(self, order: int) -> ByFollicle:
        """Return the raw moment ∫ m^order φ dm."""
        known = self.x is not None and 0 <= order <= len(self.central_moments) + 1
        require(known, f"Moment {order} was not solved for. Pass order={order} to simulate.")
        assert self.x is not None and self.s_bar is not None
        central: tuple[ByFollicle | float, ...] = (1.0, 0.0, *self.central_moments)
        terms = []
        for k in range(order + 1):
            terms.append(math.comb(order, k) * central[k] * self.s_bar ** (order - k))
        return self.x * sum(terms)

    def curves(self) -> dict[str, Array | None]:
        return {"x": self.x, "s": self.s, "e2": self.e2, **self.outputs}


class OdeTrajectory(Trajectory):
    """The course of a plain ODE.

    It has no follicles, so its variables may be called `x`, `s`, `e2` or `density`.
    """

    def __getattribute__(self, name: str) -> Any:
        outputs = object.__getattribute__(self, "__dict__").get("outputs", {})
        if name in _OF_FOLLICLES and name in outputs:
            return outputs[name]
        return object.__getattribute__(self, name)

    def curves(self) -> dict[str, Array | None]:
        return dict(self.outputs)


def _ode_trajectory(_: None, values: tuple) -> OdeTrajectory:
    return OdeTrajectory(method="ode", **dict(zip(_OF_ODES, values, strict=True)))


_OF_FOLLICLES = {
    "x",
    "s",
    "s_bar",
    "e2",
    "variance",
    "lower",
    "upper",
    "exit_day",
    "lost",
    "density",
    "edges",
    "closure",
}
_OF_ODES = "days", "ok", "steps", "outputs", "failure_day", "trigger_days", "exhausted"


def _parts_of(trajectory: OdeTrajectory) -> tuple[tuple, None]:
    return tuple(vars(trajectory)[name] for name in _OF_ODES), None


jax.tree_util.register_pytree_node(OdeTrajectory, _parts_of, _ode_trajectory)
