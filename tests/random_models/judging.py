"""Drawing awkward numbers, and comparing results with their references."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import follijax as fj
from follijax.models.base import with_fields
from follijax.solvers.odes.block import Block
from follijax.solvers.odes.equations import curves_of
from follijax.solvers.request import Accuracy

DAYS = 4
"""How many days each case saves."""


class Wrong(Exception):
    """A wrong number came without a word."""


class Told(Exception):
    """The product said that it has no answer."""


def outcome_of(case):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", fj.ModelWarning)
        try:
            case()
        except (Told, fj.InputError, fj.ComputationError) as error:
            return "told", str(error)
        except Wrong as error:
            return "wrong", str(error)
    told = [str(warning.message) for warning in caught if warning.category is fj.ModelWarning]
    return ("told", told[0]) if told else ("right", "")


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def rates(rng, size=None):
    return log_uniform(rng, 1e-3, 1e3, size)


def sometimes_zero(rng, values, chance=0.3):
    return np.where(rng.random(np.shape(values)) < chance, 0.0, values)


def saved_days(rng, last):
    """The last day, and others that may be 0 or may coincide."""
    shares = rng.choice([0.0, 0.5, 1.0, *rng.random(4)], DAYS - 1)
    return np.append(np.sort(shares) * last, last)


def complex_step(function, point):
    """Return a real analytic function's derivatives, exact to rounding, along a last axis."""
    steps = 1e-40 * np.where(point == 0, 1, np.abs(point))
    moved = point + 1j * np.diag(steps)
    return np.stack([function(row).imag / step for row, step in zip(moved, steps, strict=True)], -1)


def compare(what, found, right, allowed):
    found, right = np.asarray(found), np.asarray(right)
    if np.isnan(found).any():
        raise Told(f"{what} is NaN")
    excess = np.abs(np.where(found == right, 0, found) - np.where(found == right, 0, right))
    excess = excess / (allowed + 1e-300)
    if not (excess <= 1).all():
        worst = np.unravel_index(np.argmax(excess), excess.shape)
        raise Wrong(f"{what} at {worst}: {found[worst]:.10g} for {right[worst]:.10g}")


class Family:
    """Models that `build` makes from a vector, and the numbers that `read` takes from a solve."""

    def __init__(self, build, read, **options):
        self.build, self.read, self.options = build, read, options
        self.jitted = jax.jit(self.solve)
        self.forward = jax.jit(jax.jacfwd(self.solve))
        self.reverse = jax.jit(jax.grad(self.weighted))

    def solve(self, point, days, derivatives="auto"):
        return self.read(
            fj.simulate(self.build(point), days, derivatives=derivatives, **self.options)
        )

    def weighted(self, point, days, weights):
        return jnp.sum(weights * self.solve(point, days, "reverse"))

    def check_values(self, point, days, right, allowed):
        """A plain call and one under jit must both be right."""
        compare("the value", self.solve(point, days), right, allowed)
        compare("the value under jit", self.jitted(point, days), right, allowed)

    def check_derivatives(self, rng, point, days, right, allowed):
        """Forward mode is checked in every entry, and reverse mode for one that is drawn."""
        compare("the forward derivative", self.forward(point, days), right, allowed)
        entry = tuple(rng.integers(size) for size in right.shape[:-1])
        weights = np.zeros(right.shape[:-1])
        weights[entry] = 1
        allowed = np.broadcast_to(allowed, right.shape)
        found = self.reverse(point, days, weights)
        compare(f"the reverse derivative of {entry}", found, right[entry], allowed[entry])


def derivative_tolerance(right, values, sizes, share=1e-5):
    """Allow a share of each derivative's largest size, and a tenth of that of its natural size.

    `values` have the days as a first axis, and `sizes` are those of the parameters.
    """
    natural = np.abs(values).max(axis=0)[..., None] / sizes
    return share * np.abs(right).max(axis=0) + share / 10 * natural


@functools.partial(jax.jit, static_argnames=("build", "name", "solver"))
def _in_a_block(build, name, solver, point, days):
    def fields_at(point):
        model = build(point)
        return {field: value[..., None] for field, value in vars(model).items()}

    tangents = jax.vmap(lambda along: jax.jvp(fields_at, (point,), (along,))[1])(
        jnp.diag(_sizes(point))
    )
    model = with_fields(build(point), {})
    accuracy = Accuracy(jnp.asarray(1e-9), jnp.asarray(20_000.0), floor=1e-4, solver=solver)
    solution = Block(model, fields_at(point), days, accuracy, tangents=tangents).solve(
        jnp.zeros(1, bool), curves_of
    )
    slopes = jnp.moveaxis(solution.slopes[name][..., 0], 1, -1)
    return slopes / jnp.broadcast_to(_sizes(point), slopes.shape), solution.failed[0]


def _sizes(point):
    return jnp.where(point == 0, 1, jnp.abs(point))


def block_derivatives(build, name, point, days):
    """Return the derivatives that fits, intervals and pooled fits work with."""
    for solver in ("Tsit5", "KenCarp4"):
        slopes, failed = _in_a_block(build, name, solver, point, days)
        if not failed:
            return slopes
    raise Told("the block failed")
