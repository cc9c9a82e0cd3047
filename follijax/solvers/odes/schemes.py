"""The method of a solve: explicit, implicit, or explicit until the equations prove stiff."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, PyTree

from follijax.solvers.odes.control_flow import Flag, when
from follijax.solvers.odes.implicit import Norm, Packing, with_implicit_stages
from follijax.solvers.odes.runge_kutta import PerMember, Rates, RungeKutta, Step
from follijax.solvers.request import EXPLICIT, IMPLICIT, UNTIL_STIFF


class Scheme:
    """Takes steps by the diffrax solver of this name. Without a name, it has two methods.

    Attributes:
        detects_stiffness: whether the explicit method is given up where the equations are stiff.
        first: the method with which a solve begins.
        fallback: the implicit method to which a single solve can change, if there is one.
    """

    def __init__(self, solver: str | None) -> None:
        self.detects_stiffness = solver in (None, UNTIL_STIFF)
        named = None if self.detects_stiffness else solver
        self.first = RungeKutta(named or EXPLICIT)
        self.fallback = None if solver else RungeKutta(IMPLICIT, self.first.stages)

    def is_implicit(self, has_changed: Flag) -> Flag:
        return has_changed | self.first.is_implicit

    def order(self, has_changed: Flag) -> Array | int:
        if self.fallback is None:
            return self.first.order
        return jnp.where(has_changed, self.fallback.order, self.first.order)

    def take(
        self,
        rates: Rates,
        step: Step,
        knows_first_slope: Flag,
        has_changed: Flag,
        packing: Packing,
        norm: Norm,
    ) -> tuple[Step, PyTree, Bool[Array, "*member"]]:
        """Fill in a step, and return it with its error estimate and whether its stages converged.

        The last slope of one step is the first of the next, unless something jumped between them.
        """
        # The first stage of an implicit method is explicit too.
        explicit_stages = jnp.where(self.is_implicit(has_changed), 1, self.first.stages)
        known_stages = knows_first_slope.astype(int)
        step = self.first.with_explicit_stages(rates, step, known_stages, explicit_stages)
        converged = jnp.asarray(True)
        if self.first.is_implicit:
            step, converged = with_implicit_stages(self.first, rates, step, packing, norm)
        elif fallback := self.fallback:
            step, converged = when(
                has_changed,
                lambda: with_implicit_stages(fallback, rates, step, packing, norm),
                (step, converged),
            )
        end_weights = self.chosen(has_changed, lambda method: method.end_weights)
        error_weights = self.chosen(has_changed, lambda method: method.error_weights)
        step = dataclasses.replace(step, end=step.state(end_weights))
        return step, step.change(error_weights), converged

    def interpolated(self, step: Step, within: PerMember, has_changed: Flag) -> PyTree:
        """Return the state at a point of the step between 0 and 1."""
        return step.state(self.chosen(has_changed, lambda method: method.weights_at(within)))

    def chosen(self, has_changed: Flag, of_method: Callable[[RungeKutta], ArrayLike]) -> Array:
        """Return some coefficients of the method that is in use."""
        if self.fallback is None:
            return jnp.asarray(of_method(self.first))
        return jnp.where(has_changed, of_method(self.fallback), of_method(self.first))
