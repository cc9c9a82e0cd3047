"""Published parameter sets. Their sources are in docs/models.md."""

from collections.abc import Callable
from typing import Any, NamedTuple

from follijax.errors import unknown_name
from follijax.models.competition import CompetingFollicles
from follijax.models.estrous import BovineCycle
from follijax.models.sisyphe import Sisyphe


class Preset(NamedTuple):
    build: Callable[[], Any]
    days: float


def _cow419(**maturity: Any) -> Any:
    sizes: dict[str, Any] = {"gamma": 0.0704742, "kappa": 1.61786e-4, "eta": 0.00558122, "nu": 2.47539}
    sizes |= {"xi": 15.297, "x0": (2.92, 2.79, 2.34)}
    return CompetingFollicles(**sizes, **maturity)


def _sisyphe_pair(form: Any) -> Any:
    """An ovulatory and an atretic follicle, each starting as 30 on [0.01, 0.3]."""
    lower, upper = 0.01, 0.3
    x0 = 30 * (upper - lower)
    values: dict[str, Any] = {"alpha0": (1.2, 0.96), "k": (0.3, 0.8), "s_m": (0.9, 0.99)}
    values |= {"x0": (x0, x0), "s0": x0 * (lower + upper) / 2}
    return Sisyphe(**values, box_ratio=lower / upper, form=form)


PRESETS = {
    "cow419-wave1": Preset(lambda: _cow419(alpha=0.05, s0=(0.3, 0.2, 0.1)), 14),
    "cow419-wave1-density": Preset(lambda: _cow419(alpha=0.033, s0=(0.31, 0.21, 0.11)), 10),
    "sisyphe-pair": Preset(lambda: _sisyphe_pair("linear"), 6.5),
    "sisyphe-pair-quadratic": Preset(lambda: _sisyphe_pair("quadratic"), 6.5),
    "bovcycle": Preset(BovineCycle, 64),
}


def preset(name: str) -> Any:
    """A published model by name.

    The names are `cow419-wave1`, `cow419-wave1-density`, `sisyphe-pair`, `sisyphe-pair-quadratic`
    and `bovcycle`.
    """
    if name not in PRESETS:
        raise unknown_name("preset", name, PRESETS)
    return PRESETS[name].build()
