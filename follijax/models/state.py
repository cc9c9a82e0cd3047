"""What a model's equations can read."""

from collections.abc import Mapping
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

from follijax.errors import unknown_name
from follijax.models.arrays import PerFollicle, Scalar

Levels = dict[str, Scalar]
"""A follicle model's hormones, or the variables of a plain ODE."""
Presence = Bool[Array, " follicle"] | None
"""Which follicles have entered and not yet left; None in a model where all are always there."""
PRESENT = "<present>"
"""Among the levels of a model with triggers: 0 for each follicle kept away, and else 1."""
LOG_EMPTY = -1e4
"""The logarithm of size 0. It is finite, so that x^ν and its derivatives are plain zeros."""


class _Logarithms(NamedTuple):
    log_x: PerFollicle
    log_s_bar: PerFollicle


class _KnownHormones(Levels):
    def __missing__(self, name: str) -> Scalar:
        raise unknown_name("hormone", name, self)


@jax.tree_util.register_pytree_node_class
class State(_Logarithms):
    """The sizes, maturities and hormones that a model's equations can read.

    Solvers make it for them.

    Sizes and maturities are held as logarithms, so `s_bar` and the powers stay smooth as a follicle
    vanishes. As a tuple it is `(log_x, log_s_bar)`.

    Args:
        log_x: the logarithm of each follicle's size.
        log_s_bar: the logarithm of its relative maturity.
        hormones: their levels, by name.
        presence: which follicles are there. None means all.

    Examples:
        >>> state = fj.State(np.log([4.0, 8.0]), np.log([0.5, 0.25]))
        >>> state.s.round(6).tolist()
        [2.0, 2.0]
    """

    _hormones: Levels
    presence: Presence

    def __new__(
        cls,
        log_x: PerFollicle,
        log_s_bar: PerFollicle,
        hormones: Levels | None = None,
        presence: Presence = None,
    ) -> Self:
        state = tuple.__new__(cls, (log_x, log_s_bar))
        state._hormones = hormones or {}
        state.presence = presence
        return state

    @property
    def hormones(self) -> Mapping[str, Scalar]:
        """By name; estradiol is `e2`."""
        return _KnownHormones(self._hormones)

    @property
    def present(self) -> Bool[Array, " follicle"]:
        """False before a follicle enters and after it leaves. Its x and s are then 0."""
        return jnp.ones(self.log_x.shape, bool) if self.presence is None else self.presence

    @property
    def x(self) -> PerFollicle:
        """Each follicle's size."""
        return jnp.exp(self.log_x)

    @property
    def s_bar(self) -> PerFollicle:
        """Each follicle's relative maturity, s / x."""
        # Without the floor, XLA turns each product and quotient with s̄ into another exponential,
        # which is far dearer.
        s_bar = jnp.exp(self.log_s_bar)
        return jnp.maximum(s_bar, jnp.finfo(s_bar.dtype).tiny)

    @property
    def s(self) -> PerFollicle:
        """Each follicle's maturity."""
        return self.x * self.s_bar

    def x_power(self, exponent: ArrayLike) -> PerFollicle:
        """Return x to a power, with derivatives that stay finite as a follicle vanishes."""
        return jnp.exp(exponent * self.log_x)

    def s_power(self, exponent: ArrayLike) -> PerFollicle:
        """Return s to a power, with derivatives that stay finite as a follicle vanishes."""
        return jnp.exp(exponent * (self.log_x + self.log_s_bar))

    def mean(self, values: PerFollicle) -> Scalar:
        """Return the mean of some values over the follicles that are present."""
        if self.presence is None:
            return jnp.mean(values)
        return jnp.sum(jnp.where(self.presence, values, 0)) / jnp.maximum(
            jnp.sum(self.presence, dtype=values.dtype), 1
        )

    def _replace(self, **logarithms: PerFollicle) -> Self:
        return type(self)(
            **self._asdict() | logarithms, hormones=self._hormones, presence=self.presence
        )

    def tree_flatten(self) -> tuple[tuple[PerFollicle, PerFollicle, Levels, Presence], None]:
        return (self.log_x, self.log_s_bar, self._hormones, self.presence), None

    @classmethod
    def tree_unflatten(
        cls, _: None, parts: tuple[PerFollicle, PerFollicle, Levels, Presence]
    ) -> Self:
        return cls(*parts)


class Instant(NamedTuple):
    """A time, and who is present then.

    Solvers keep the two together, since on an event's day t alone cannot tell.
    """

    t: Scalar
    presence: Presence

    def state(self, log_x: PerFollicle, log_s_bar: PerFollicle, hormones: Levels) -> State:
        """Solvers hold an absent follicle's values still, and the equations see size 0."""
        presence = self.presence
        hormones = dict(hormones)
        if (allowed := hormones.pop(PRESENT, None)) is not None:
            presence = allowed != 0 if presence is None else presence & (allowed != 0)
        return State(
            log_x if presence is None else jnp.where(presence, log_x, LOG_EMPTY),
            log_s_bar,
            hormones,
            presence,
        )
