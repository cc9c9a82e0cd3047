"""Initial densities. Boxes, functions and arrays all become piecewise polynomials."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from follijax.errors import InputError, require
from follijax.models.arrays import Numbers, PerFollicle, as_float_array, is_traced
from follijax.models.follicles import FollicleModel
from follijax.models.parameters import Parameter

Points = Float[Array, "follicle point"]
_FUNCTION_PANELS = 512
_FUNCTION_NODES = 4


class Box(eqx.Module):
    """An initial density that is constant over a range of maturity, and 0 elsewhere.

    Each argument is one number, or one for each follicle.

    Args:
        lower: the lowest maturity.
        upper: the highest maturity.
        height: the density between them.

    Examples:
        >>> box = fj.Box(0.1, 0.3, 20.0)
        >>> fj.simulate(fj.preset("cow419-wave1"), [0.0], initial=box).x.round(6).tolist()
        [[4.0, 4.0, 4.0]]
    """

    lower: Parameter[Float[Array, "*follicle"]] = eqx.field(converter=as_float_array)
    upper: Parameter[Float[Array, "*follicle"]] = eqx.field(converter=as_float_array)
    height: Parameter[Float[Array, "*follicle"]] = eqx.field(converter=as_float_array)


Initial = Box | Callable[[Array], ArrayLike] | Numbers | None


def gauss(nodes: int) -> tuple[Float[np.ndarray, " node"], Float[np.ndarray, " node"]]:
    """Gauss–Legendre nodes and weights on [0, 1]."""
    points, weights = np.polynomial.legendre.leggauss(nodes)
    return (points + 1) / 2, weights / 2


class Panels(NamedTuple):
    """A density on equal panels between `lower` and `upper`, as powers of the position within each."""

    lower: PerFollicle
    upper: PerFollicle
    powers: Float[Array, "follicle panel power"]

    @property
    def width(self) -> Float[Array, "follicle 1"]:
        return (self.upper - self.lower)[:, None] / self.powers.shape[1]

    def support(self) -> Float[Array, "2 follicle"]:
        if self.powers.shape[1] == 1:
            return jnp.stack([self.lower, self.upper])
        filled = jnp.any(self.powers != 0, axis=2)
        width = self.width[:, 0]
        below = jnp.argmax(filled, axis=1)
        above = jnp.argmax(filled[:, ::-1], axis=1)
        return jnp.stack([self.lower + width * below, self.upper - width * above])

    def parcels(
        self, between: Float[Array, "2 follicle"] | None, nodes: int
    ) -> tuple[Points, Points]:
        """Maturities and masses of a quadrature rule, for all of the density or a part of it."""
        panel = np.arange(self.powers.shape[1])[None, :]
        start = jnp.zeros(self.powers.shape[:2])
        end = jnp.ones(self.powers.shape[:2])
        if between is not None:
            # Each panel's share that lies below either maturity.
            in_panels = (between - self.lower[None])[..., None] / self.width[None]
            start, end = _unit_clip(in_panels - panel[None])
        m, mass = self._quadrature(panel, self.powers, start, end, nodes)
        return m.reshape(len(m), -1), mass.reshape(len(m), -1)

    def mass_below(
        self, m: Points, nodes: int, weight: Callable[[Points], Points] = jnp.ones_like
    ) -> Points:
        """∫ φ · weight from 0 to each m."""
        follicles, panels, _ = self.powers.shape
        position = (m - self.lower[:, None]) / self.width
        panel = jnp.clip(jnp.floor(position), 0, panels - 1).astype(int)
        if panels > 1:
            powers = jnp.take_along_axis(self.powers, panel[..., None], axis=1)
        else:
            powers = self.powers
        points, masses = self._quadrature(
            panel, powers, jnp.zeros_like(m), _unit_clip(position - panel), nodes
        )
        partial = jnp.sum(
            masses * weight(points.reshape(follicles, -1)).reshape(points.shape), axis=2
        )
        if panels == 1:
            return partial
        points, masses = self.parcels(None, nodes)
        whole = (masses * weight(points)).reshape(follicles, panels, nodes).sum(axis=2)
        return partial + jnp.take_along_axis(jnp.cumsum(whole, axis=1) - whole, panel, axis=1)

    def cell_averages(self, cells: int) -> Float[Array, "follicle cell"]:
        edges = jnp.broadcast_to(np.linspace(0, 1, cells + 1), (len(self.lower), cells + 1))
        return averages_of(self.mass_below(edges, nodes=2))

    def _quadrature(
        self, panel: ArrayLike, powers: Array, start: Points, end: Points, nodes: int
    ) -> tuple[Float[Array, "follicle point node"], Float[Array, "follicle point node"]]:
        points, weights = (values[None, None, :] for values in gauss(nodes))
        length = (end - start)[..., None]
        position = start[..., None] + length * points
        value = jnp.zeros_like(position)
        for n in range(powers.shape[2]):
            value += powers[..., n, None] * position**n
        in_panels = jnp.asarray(panel)[..., None] + position
        m = self.lower[:, None, None] + self.width[..., None] * in_panels
        return m, value * weights * length * self.width[..., None]


def averages_of(mass_below_edges: Float[Array, "follicle edge"]) -> Float[Array, "follicle cell"]:
    masses = jnp.diff(mass_below_edges, axis=1)
    return jnp.where(masses < 0, 0, masses) * masses.shape[1]


def _unit_clip(value: Array) -> Array:
    """Unlike jnp.clip, this does not halve the derivative at exactly 0 or 1."""
    return jnp.where(value < 0, 0, jnp.where(value > 1, 1, value))


def default_box(model: FollicleModel) -> Box:
    """Return the box of mass x(0) and mean s̄(0): [a/3, a] with a = 1.5 s̄(0), unless `box_ratio` differs."""
    upper = 2 * model.s0 / model.x0 / (1 + model.box_ratio)
    lower = model.box_ratio * upper
    return Box(lower, upper, model.x0 / (upper - lower))


def panels_of(model: FollicleModel, initial: Initial) -> Panels:
    zero = jnp.zeros_like(model.x0)
    initial = default_box(model) if initial is None else initial
    if isinstance(initial, Box):
        return Panels(
            zero + initial.lower, zero + initial.upper, (zero + initial.height)[:, None, None]
        )
    if callable(initial):
        vandermonde = np.vander(gauss(_FUNCTION_NODES)[0], increasing=True)
        return Panels(zero, zero + 1, _sample(initial, len(zero)) @ np.linalg.inv(vandermonde).T)
    averages = jnp.asarray(initial, dtype=float)
    return Panels(
        zero, zero + 1, jnp.broadcast_to(averages, (len(zero), averages.shape[-1]))[..., None]
    )


def _sample(
    density: Callable[[Array], ArrayLike], follicles: int
) -> Float[Array, "follicle panel node"]:
    def on_point(m: Array) -> Array:
        return jnp.atleast_1d(jnp.asarray(density(m), float))

    nodes, _ = gauss(_FUNCTION_NODES)
    m = (np.arange(_FUNCTION_PANELS)[:, None] + nodes) / _FUNCTION_PANELS
    values = jax.vmap(on_point, out_axes=1)(m.ravel())
    require(
        len(values) in (1, follicles),
        f"An initial function must give 1 or {follicles} values at each m.",
    )
    return jnp.broadcast_to(values, (follicles, m.size)).reshape(follicles, *m.shape)


def check_default_box(model: FollicleModel) -> None:
    if is_traced(model):
        return
    s_bar = np.asarray(model.s0) / np.asarray(model.x0)
    most = (1 + model.box_ratio) / 2
    if (s_bar >= most).any():
        raise InputError(
            f"Follicle {s_bar.argmax() + 1} starts at s̄ = {s_bar.max():.3g}. The initial box needs s̄(0) < "
            f"{'2/3' if model.box_ratio == 1 / 3 else f'{most:.3g}'}, or its upper edge would reach "
            "maturity 1. Lower s0, or give another initial density."
        )


def checked_initial(
    initial: Box | Callable[[Array], ArrayLike] | Numbers, follicles: int
) -> Initial:
    """`initial` in a form that can cross jit, after the checks that its values allow."""
    if isinstance(initial, Box):
        shapes = {np.shape(leaf) for leaf in jax.tree.leaves(initial)}
        require(
            shapes <= {(), (follicles,)},
            f"A box takes one number or {follicles}, one per follicle.",
        )
        if not is_traced(initial):
            lower, upper, height = map(np.asarray, (initial.lower, initial.upper, initial.height))
            is_ordered = (lower >= 0) & (lower < upper) & (upper <= 1)
            inside = np.all(is_ordered) and np.all(height > 0)
            require(inside, "A box needs 0 ≤ lower < upper ≤ 1 and a positive height.")
        return initial
    if callable(initial):
        values = _sample(initial, follicles).reshape(follicles, -1)
    else:
        initial = values = as_float_array(initial)
        fits = values.ndim > 0 and values.shape[:-1] in ((), (follicles,))
        require(fits, f"An initial array must have the shape (cells,) or ({follicles}, cells).")
    if not is_traced(values):
        array = np.asarray(values)
        has_cells = array.sum(axis=-1) > 0
        usable = np.isfinite(array).all() and (array >= 0).all() and has_cells.all()
        require(usable, "An initial density must be finite, not negative, and not zero everywhere.")
    return initial
