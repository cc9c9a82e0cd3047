"""A cow's state as one vector. A step of a few large arrays compiles and runs much faster."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from follijax.models.state import PRESENT, Levels
from follijax.solvers.odes.hierarchy import Moments

Entries = Float[Array, "entry *cow"]
_FLAGS = (PRESENT, "luteinised")


class Packed(eqx.Module):
    """All that has a rate, and the follicles' flags, which only triggers change."""

    vector: Entries
    flags: Levels


class Layout:
    """Packs the states of single cows that are shaped like this one."""

    def __init__(self, example: Moments) -> None:
        self._example = example
        _, self._unravel = ravel_pytree(_without_flags(example))

    def packed(self, y: Moments) -> Packed:
        vector, _ = ravel_pytree(_without_flags(y))
        return Packed(vector, {name: y.levels[name] for name in _FLAGS})

    def unpacked(self, packed: Packed) -> Moments:
        y = self._unravel(packed.vector)
        return y._replace(levels=y.levels | packed.flags)

    def filled(self, *, log_x: float, log_s_bar: float) -> Entries:
        """Return a vector with these values for each follicle, and 0 for the levels."""
        zeros = jax.tree.map(jnp.zeros_like, self._example)
        y = zeros._replace(log_x=zeros.log_x + log_x, log_s_bar=zeros.log_s_bar + log_s_bar)
        return self.packed(y).vector


def _without_flags(y: Moments) -> Moments:
    levels = {name: level for name, level in y.levels.items() if name not in _FLAGS}
    return y._replace(levels=levels)
