"""Differentiable models of ovarian follicle growth.

`__init__.pyi` lists the public names. Each loads on first use, so that reading data and
`follijax --help` do not wait for JAX.
"""

import os
import sys

import lazy_loader

# Set now, so that arrays which the user makes before the first call are float64 too.
if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    os.environ["JAX_ENABLE_X64"] = "1"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
