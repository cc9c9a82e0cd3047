"""Events that happen when the state reaches a condition."""

import dataclasses
from collections.abc import Callable, Mapping

from jaxtyping import ArrayLike

from follijax.errors import require

ENTER = "enter"
LEAVE = "leave"


@dataclasses.dataclass(frozen=True)
class Trigger:
    """An event that fires each time that a function of the state rises through 0.

    A model returns its triggers by name from its method `event_triggers`. A condition that is 0 or
    more on day 0 does not fire until it has been negative. A dose, or another trigger, can push a
    condition through 0 too. First derivatives follow the day of the event; second derivatives are
    NaN.

    Args:
        condition: a function of `(t, state)`, where `state` is what the model's rates get. It
            returns one number, or a vector such as one number for each follicle. To fire on the way
            down, change its sign.
        effect: a function of `(t, state)` that returns the new values of some variables. If the
            condition is a vector, it gets a third argument, which is true for the entries that
            fired. In a model of follicles, it may also return "enter" or "leave", with a truth
            value for each follicle. Without an effect, the trigger only records its days.
        capacity: how many days the trajectory can list for each entry of the condition.

    Examples:
        >>> class Sawtooth(fj.OdeModel):
        ...     top: float = fj.parameter(default=2.0)
        ...     def initial_values(self): return {"y": 0.0}
        ...     def rates(self, t, y): return {"y": 1.0}
        ...     def event_triggers(self):
        ...         reset = fj.Trigger(lambda t, y: y["y"] - self.top, lambda t, y: {"y": 0.0})
        ...         return {"reset": reset}
        >>> fj.simulate(Sawtooth(), [5.0]).trigger_days["reset"].round(6).tolist()
        [2.0, 4.0]
    """

    condition: Callable[..., ArrayLike]
    effect: Callable[..., Mapping[str, ArrayLike]] | None = None
    capacity: int = 256

    def __post_init__(self) -> None:
        functions = callable(self.condition) and (self.effect is None or callable(self.effect))
        require(functions, "A trigger's condition and effect must be functions of (t, state).")
        require(self.capacity >= 1, "A trigger's capacity must be at least 1.")
