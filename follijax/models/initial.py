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
# A function is sampled at the Gauss nodes of each panel, and taken as the cubic through them.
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
    """A density on equal panels from `lower` to `upper`, as powers of the position in each."""

    lower: PerFollicle
    upper: PerFollicle
    powers: Float[Array, "follicle panel power"]

    @property
    def width(self) -> Float[Array, "follicle 1"]:
        return (self.upper - self.lower)[:, None] / self.powers.shape[1]

    def support(self) -> Float[Array, "2 follicle"]:
        """Return the ends of the panels that hold any cells."""
        _, panels, _ = self.powers.shape
        if panels == 1:
            return jnp.stack([self.lower, self.upper])
        is_filled = jnp.any(self.powers != 0, axis=2)
        empty_below = jnp.argmax(is_filled, axis=1)
        empty_above = jnp.argmax(jnp.flip(is_filled, axis=1), axis=1)
        width = self.width.ravel()
        return jnp.stack([self.lower + width * empty_below, self.upper - width * empty_above])

    def parcels(
        self, between: Float[Array, "2 follicle"] | None, nodes: int
    ) -> tuple[Points, Points]:
        """Maturities and masses of a quadrature rule, for all of the density or a part of it."""
        follicles, panels, _ = self.powers.shape
        panel = np.arange(panels)[None, :]
        start = jnp.zeros((follicles, panels))
        end = jnp.ones((follicles, panels))
        if between is not None:
            # Each panel's share that lies below either maturity.
            in_panels = (between - self.lower[None])[..., None] / self.width[None]
            start, end = _unit_clip(in_panels - panel[None])
        m, mass = self._quadrature(panel, self.powers, start, end, nodes)
        return m.reshape(follicles, -1), mass.reshape(follicles, -1)

    def mass_below(
        self, m: Points, nodes: int, weight: Callable[[Points], Points] = jnp.ones_like
    ) -> Points:
        """∫ φ · weight from 0 to each m."""
        follicles, panels, _ = self.powers.shape
        position = (m - self.lower[:, None]) / self.width
        panel = jnp.clip(jnp.floor(position), 0, panels - 1).astype(int)
        share = _unit_clip(position - panel)

        # The part of its own panel that lies below each m.
        powers = self.powers
        if panels > 1:
            powers = jnp.take_along_axis(powers, panel[..., None], axis=1)
        points, masses = self._quadrature(panel, powers, jnp.zeros_like(m), share, nodes)
        weights = weight(points.reshape(follicles, -1)).reshape(points.shape)
        in_own_panel = jnp.sum(masses * weights, axis=2)
        if panels == 1:
            return in_own_panel

        # The whole panels below that.
        points, masses = self.parcels(None, nodes)
        weighted = masses * weight(points)
        by_panel = weighted.reshape(follicles, panels, nodes).sum(axis=2)
        below_panel = jnp.cumsum(by_panel, axis=1) - by_panel
        return in_own_panel + jnp.take_along_axis(below_panel, panel, axis=1)

    def cell_averages(self, cells: int) -> Float[Array, "follicle cell"]:
        edges = jnp.broadcast_to(np.linspace(0, 1, cells + 1), (len(self.lower), cells + 1))
        return averages_of(self.mass_below(edges, nodes=2))

    def _quadrature(
        self, panel: ArrayLike, powers: Array, start: Points, end: Points, nodes: int
    ) -> tuple[Float[Array, "follicle point node"], Float[Array, "follicle point node"]]:
        """Return Gauss's points and masses, from the share `start` of a panel to `end`."""
        points, weights = gauss(nodes)
        length = (end - start)[..., None]
        position = start[..., None] + length * points[None, None, :]
        density = jnp.zeros_like(position)
        for power in range(powers.shape[-1]):
            density += powers[..., power, None] * position**power

        width = self.width[..., None]
        in_panels = jnp.asarray(panel)[..., None] + position
        m = self.lower[:, None, None] + width * in_panels
        return m, density * weights[None, None, :] * length * width


def averages_of(mass_below_edges: Float[Array, "follicle edge"]) -> Float[Array, "follicle cell"]:
    masses = jnp.diff(mass_below_edges, axis=1)
    _, cells = masses.shape
    return jnp.where(masses < 0, 0, masses) * cells  # Only rounding makes a mass negative.


def _unit_clip(value: Array) -> Array:
    """Unlike jnp.clip, this does not halve the derivative at exactly 0 or 1."""
    return jnp.where(value < 0, 0, jnp.where(value > 1, 1, value))


def default_box(model: FollicleModel) -> Box:
    """Return the box of mass x(0) and mean s̄(0), by default [a/3, a] with a = 1.5 s̄(0)."""
    upper = 2 * model.s0 / model.x0 / (1 + model.box_ratio)
    lower = model.box_ratio * upper
    return Box(lower, upper, model.x0 / (upper - lower))


def panels_of(model: FollicleModel, initial: Initial) -> Panels:
    follicles = len(model.x0)
    zero = jnp.zeros_like(model.x0)
    if initial is None:
        initial = default_box(model)
    if isinstance(initial, Box):
        height = zero + initial.height
        return Panels(zero + initial.lower, zero + initial.upper, height[:, None, None])

    if callable(initial):
        nodes, _ = gauss(_FUNCTION_NODES)
        to_powers = np.linalg.inv(np.vander(nodes, increasing=True))
        powers = _sample(initial, follicles) @ to_powers.T
    else:
        averages = jnp.asarray(initial, dtype=float)
        cells = averages.shape[-1]
        powers = jnp.broadcast_to(averages, (follicles, cells))[..., None]
    return Panels(lower=zero, upper=zero + 1, powers=powers)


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
        limit = "2/3" if model.box_ratio == 1 / 3 else f"{most:.3g}"
        raise InputError(
            f"Follicle {s_bar.argmax() + 1} starts at s̄ = {s_bar.max():.3g}. The initial box "
            f"needs s̄(0) < {limit}, or its upper edge would reach maturity 1. Lower s0, or give "
            "another initial density."
        )


def checked_initial(
    initial: Box | Callable[[Array], ArrayLike] | Numbers, follicles: int
) -> Initial:
    """`initial` in a form that can cross jit, after the checks that its values allow."""
    if isinstance(initial, Box):
        _check_box(initial, follicles)
        return initial
    if callable(initial):
        _check_density(_sample(initial, follicles).reshape(follicles, -1))
        return initial
    averages = as_float_array(initial)
    fits = averages.ndim > 0 and averages.shape[:-1] in ((), (follicles,))
    require(fits, f"An initial array must have the shape (cells,) or ({follicles}, cells).")
    _check_density(averages)
    return averages


def _check_box(box: Box, follicles: int) -> None:
    shapes = {np.shape(leaf) for leaf in jax.tree.leaves(box)}
    fits = shapes <= {(), (follicles,)}
    require(fits, f"A box takes one number or {follicles}, one per follicle.")
    if is_traced(box):
        return
    lower = np.asarray(box.lower)
    upper = np.asarray(box.upper)
    is_ordered = (lower >= 0) & (lower < upper) & (upper <= 1)
    is_usable = np.all(is_ordered) and np.all(np.asarray(box.height) > 0)
    require(is_usable, "A box needs 0 ≤ lower < upper ≤ 1 and a positive height.")


def _check_density(values: Float[Array, "*follicle point"]) -> None:
    if is_traced(values):
        return
    array = np.asarray(values)
    has_cells = array.sum(axis=-1) > 0
    is_usable = np.isfinite(array).all() and (array >= 0).all() and has_cells.all()
    require(is_usable, "An initial density must be finite, not negative, and not zero everywhere.")
