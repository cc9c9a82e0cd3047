"""Differentiable models of ovarian follicle growth.

Names load on first use, so that reading data and `follijax --help` do not wait for JAX.
"""

import importlib
import os
import sys
from typing import Any

from follijax.version import __version__

# Set now, so that arrays which the user makes before the first call are float64 too.
if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    os.environ["JAX_ENABLE_X64"] = "1"

_PUBLIC = {
    "errors": ("ComputationError", "InputError", "ModelWarning"),
    "data.cow": ("Cow", "Herd", "Measurement"),
    "data.read": ("read",),
    "models.base": ("OdeModel",),
    "models.competition": ("CompetingFollicles",),
    "models.densities": ("Box",),
    "models.estrous": ("BovineCycle",),
    "models.follicles": ("FollicleModel", "State"),
    "models.parameters": ("parameter",),
    "models.presets": ("preset",),
    "models.sisyphe": ("Sisyphe",),
    "solvers.simulate": ("cell_averages", "characteristics", "simulate"),
    "solvers.sensitivities": ("sensitivities",),
    "solvers.trajectory": ("Trajectory",),
    "solvers.upwind": ("Upwind", "rk4_step"),
    "fitting.design": ("suggest_samples",),
    "fitting.fit": ("fit",),
    "fitting.herd": ("fit_herd",),
    "fitting.result": ("FitResult",),
    "fitting.storage": ("load_fit", "save_fit"),
    "sweeps.sweep": ("read_sweep", "sweep", "write_sweep"),
    "report.fit_figures": ("plot_fit", "plot_profiles"),
    "report.petab": ("export_petab",),
}
_MODULE_OF = {name: module for module, names in _PUBLIC.items() for name in names}
__all__ = ["__version__", *sorted(_MODULE_OF)]


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'follijax' has no attribute {name!r}")
    return getattr(importlib.import_module(f"follijax.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return __all__
