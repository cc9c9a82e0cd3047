"""The statistical tests of a study.

Each module is imported when it is first used, since SciPy and statsmodels take a second or two.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
