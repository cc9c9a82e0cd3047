"""What is asked of a solver, and how it went."""

import dataclasses
import math
import warnings
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Self, TypeAlias, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from follijax.conventions import in_days
from follijax.display import listed
from follijax.errors import InputError, ModelWarning, real_number, require, unknown_name
from follijax.models.arrays import AnyArray, Days, Numbers, Scalar, as_float_array, is_traced

if TYPE_CHECKING:
    import diffrax

Mode = Literal["auto", "forward", "reverse"]
"""How derivatives are taken."""
Solver: TypeAlias = "diffrax.AbstractSolver | str | None"
EXPLICIT = "Tsit5"
IMPLICIT = "KenCarp4"
UNTIL_STIFF = "until stiff"
"""In place of a solver: the automatic choice, but it fails where it would turn implicit."""
SOLVERS = (
    "Bosh3",
    "Dopri5",
    "Dopri8",
    "Tsit5",
    "KenCarp3",
    "KenCarp4",
    "KenCarp5",
    "Kvaerno3",
    "Kvaerno4",
    "Kvaerno5",
)
_MOST_DAYS = 10_000_000


class Accuracy(NamedTuple):
    """What a solve must achieve.

    Attributes:
        tolerance: the error allowed in each step, as a share of each level's size.
        budget: the number of steps after which a solve may be given up.
        floor: a level's size counts as at least this share of its peak so far.
        ceiling: and as at most this, or a hundredth of the level. Sweeps use it to bound absolute
            errors.
        solver: the name of a diffrax solver. With None, a single solve is explicit until its
            equations prove stiff, and then implicit.
    """

    tolerance: Scalar
    budget: Scalar
    floor: float | np.floating = 1.0
    ceiling: float = math.inf
    solver: str | None = EXPLICIT

    @classmethod
    def of(cls, tolerance: float, budget: float, dtype: str = "float64", **others: Any) -> Self:
        """Hold the tolerance and the budget as arrays, so that others need no new program."""
        return cls(
            *jax.tree.map(lambda number: np.asarray(number, dtype), (tolerance, budget)), **others
        )


class Request(NamedTuple):
    """What a single solve is to give.

    Attributes:
        days: those to save.
        tolerance: as in `Accuracy`.
        order: the highest moment.
        cells: the size of the grid, if a density is wanted.
        derivatives: with "forward", reverse mode goes through the whole Jacobian.
        solver: as in `Accuracy`.
    """

    days: Days | AnyArray
    tolerance: Scalar | AnyArray
    order: int = 2
    cells: int | None = None
    derivatives: Mode = "auto"
    solver: str | None = None


class SolveStatus(NamedTuple):
    """How a solve went, in floats, so that it can pass through `differentiable`.

    Attributes:
        failure_day: infinite if all went well.
        exhausted: 1 if the solve failed because it needed too many steps.
        trigger_days: the days on which each trigger fired, padded with infinity.
    """

    steps: Scalar
    failure_day: Scalar
    exhausted: Scalar | None = None
    trigger_days: dict[str, Array] | None = None


def nan_after(
    failure_day: Scalar, days: Days, saved: Float[Array, "day ..."]
) -> Float[Array, "day ..."]:
    """Make the days after a failure NaN.

    A product does that for their derivatives too, which `where` would not.
    """
    # Day 0 is known even if the first step fails.
    reached = (days < failure_day) | ((days == 0) & (days <= failure_day))
    reached = jnp.expand_dims(reached, range(1, saved.ndim))
    return saved * jnp.where(reached & jnp.isfinite(saved), 1, jnp.nan)


def checked_solver(solver: Solver) -> str | None:
    """Return the name of a diffrax solver.

    Only its tableau is used, so other settings are named.
    """
    if isinstance(solver, str | None):
        name = solver
    else:
        name = getattr(solver, "__name__", type(solver).__name__)
    if name is not None and name not in SOLVERS:
        raise InputError(f"solver takes one of diffrax's {', '.join(SOLVERS)}, and not {name}.")
    if isinstance(solver, eqx.Module) and (settings := _own_settings(solver)):
        warnings.warn(
            f"Only the tableau of {name} is used, and not its {listed(settings)}. For all of "
            "diffrax's settings, pass fj.to_diffrax(model) to diffrax.diffeqsolve.",
            ModelWarning,
            stacklevel=3,
        )
    return name


def _own_settings(solver: eqx.Module) -> list[str]:
    """Return the fields in which a solver differs from its class's default."""
    default = type(solver)()
    names = [field.name for field in dataclasses.fields(solver)]
    return [
        name for name in names if not eqx.tree_equal(getattr(solver, name), getattr(default, name))
    ]


def days_until(last: float, step: float) -> Float[np.ndarray, " day"]:
    """0, step, 2 step, … and `last` itself."""
    last = real_number("days", in_days(last))
    step = real_number("step", in_days(step))
    require(0 < last < math.inf and 0 < step < math.inf, "days and step must be positive numbers.")
    require(
        last / step <= _MOST_DAYS,
        f"That is over {_MOST_DAYS:,} saved times, too many for memory. Use a longer step.",
    )
    days = step * np.arange(math.ceil(last / step - 1e-9))
    # 3 × 0.1 becomes 0.3. But a third of a day keeps its digits, or it would come before a dose
    # then.
    short = np.round(days, 12 - min(round(math.log10(last)), 0))
    return np.append(np.where(np.isclose(short, days, rtol=1e-15, atol=0), short, days), last)


def checked_days(given: Numbers) -> Days:
    days = as_float_array(given)
    days = days if days.ndim else days[None]
    require(days.ndim == 1 and days.size, "days must be a number, or a list of at least one.")
    require(
        is_traced(days) or are_usable(np.asarray(days)),
        "days must be finite, must not be negative, and must not decrease.",
    )
    return days


def checked_tolerance(tolerance: float) -> Scalar:
    usable = is_traced(tolerance) or 1e-15 <= real_number("tolerance", tolerance) < 1
    require(usable, "tolerance must lie between 1e-15 and 1.")
    return as_float_array(tolerance)


def checked_mode(derivatives: Mode) -> Mode:
    if derivatives not in get_args(Mode):
        raise unknown_name("kind of derivatives", str(derivatives), get_args(Mode))
    return derivatives


def are_usable(days: Days | np.ndarray) -> Scalar | np.bool_:
    are_in_order = (days[1:] >= days[:-1]).all()
    return (days[0] >= 0) & are_in_order & (days[-1] < math.inf)


def made_safe(days: Days) -> tuple[Days, Bool[Array, ""]]:
    """Traced days cannot be refused.

    Bad ones make the solution NaN, and leave the rest of a batch alone.
    """
    usable = jnp.asarray(are_usable(days))
    return jnp.where(usable, days, jnp.nan), usable
