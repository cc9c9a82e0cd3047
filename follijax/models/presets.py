"""Named parameter sets. Their sources are in docs/models.md."""

from collections.abc import Callable
from typing import Literal, NamedTuple, overload

import numpy as np

from follijax.errors import unknown_name
from follijax.models.arrivals import with_random_follicles
from follijax.models.base import Model
from follijax.models.closed_cycle import ClosedCycle
from follijax.models.competition import CompetingFollicles
from follijax.models.estrous import BovineCycle
from follijax.models.life_cycle import LifeCycle
from follijax.models.sisyphe import Sisyphe
from follijax.models.sisyphe_age import AgeSisyphe


class Preset(NamedTuple):
    build: Callable[[], Model]
    last_day: float


def _cow419(alpha: float, s0: tuple[float, ...]) -> CompetingFollicles:
    return CompetingFollicles(
        x0=(2.92, 2.79, 2.34),
        s0=s0,
        gamma=0.0704742,
        kappa=1.61786e-4,
        eta=0.00558122,
        nu=2.47539,
        xi=15.297,
        alpha=alpha,
    )


def _sisyphe_pair(form: Literal["linear", "quadratic"]) -> Sisyphe:
    """Return an ovulatory and an atretic follicle, each with a density of 30 on [0.01, 0.3]."""
    lower = 0.01
    upper = 0.3
    x0 = 30 * (upper - lower)
    s0 = x0 * (lower + upper) / 2
    return Sisyphe(
        x0=(x0, x0),
        s0=s0,
        alpha0=(1.2, 0.96),
        k=(0.3, 0.8),
        s_m=(0.9, 0.99),
        box_ratio=lower / upper,
        form=form,
    )


def _heifer_cycle() -> LifeCycle:
    """Two waves of three follicles; the second ovulates. See benchmarks/calibration."""
    x0 = np.array([4.0, 4.11, 3.7] * 2)
    return LifeCycle(
        x0=x0,
        s0=0.1 * x0,
        growth_rate=3.42,
        regression_rate=1.36,
        lifespan=14.7,
        plateau=0.349,
        dominance_size=5.46,
        vigour=[1.0, 0.866, 0.8] * 2,
        e2_output=1.48,
        entry_day=[0.2] * 3 + [10.0] * 3,
        removal_day=[np.inf] * 3 + [20.0, np.inf, np.inf],
    )


BUILT_IN: dict[str, Callable[..., Model]] = {
    kind.__name__: kind
    for kind in (CompetingFollicles, LifeCycle, Sisyphe, AgeSisyphe, ClosedCycle)
}
PRESETS = {
    "heifer-cycle": Preset(_heifer_cycle, 21),
    "cow419-wave1": Preset(lambda: _cow419(alpha=0.05, s0=(0.3, 0.2, 0.1)), 14),
    "cow419-wave1-density": Preset(lambda: _cow419(alpha=0.033, s0=(0.31, 0.21, 0.11)), 10),
    "sisyphe-pair": Preset(lambda: _sisyphe_pair("linear"), 6.5),
    "sisyphe-pair-quadratic": Preset(lambda: _sisyphe_pair("quadratic"), 6.5),
    "sisyphe-age-pair": Preset(lambda: AgeSisyphe(x0=(1, 1), gamma2=(1.2, 0.6), tau=(1, 0.8)), 8),
    "bovcycle": Preset(BovineCycle, 64),
    "closed-heifer": Preset(lambda: with_random_follicles(ClosedCycle(), 40), 40),
    "closed-lactating": Preset(lambda: with_random_follicles(ClosedCycle.lactating(), 40), 40),
}


@overload
def preset(name: Literal["cow419-wave1", "cow419-wave1-density"]) -> CompetingFollicles: ...
@overload
def preset(name: Literal["sisyphe-pair", "sisyphe-pair-quadratic"]) -> Sisyphe: ...
@overload
def preset(name: Literal["bovcycle"]) -> BovineCycle: ...
@overload
def preset(name: Literal["heifer-cycle"]) -> LifeCycle: ...
@overload
def preset(name: Literal["sisyphe-age-pair"]) -> AgeSisyphe: ...
@overload
def preset(name: Literal["closed-heifer", "closed-lactating"]) -> ClosedCycle: ...
@overload
def preset(name: str) -> Model: ...
def preset(name: str) -> Model:
    """Return a model with published or calibrated parameters.

    Args:
        name: "cow419-wave1", "cow419-wave1-density", "heifer-cycle", "closed-heifer",
            "closed-lactating", "sisyphe-pair", "sisyphe-pair-quadratic", "sisyphe-age-pair" or
            "bovcycle".

    Returns:
        The model. Its method `replace` gives it other values.

    Raises:
        InputError: if there is no preset of that name.

    Examples:
        >>> fj.preset("cow419-wave1").parameters()["xi"]
        15.297
    """
    if name not in PRESETS:
        raise unknown_name("preset", str(name), PRESETS)
    return PRESETS[name].build()
