"""What the stepper needs to know about the equations that it solves."""

import abc
from typing import Any

import equinox as eqx
from jaxtyping import Array, Bool, PyTree

from follijax.solvers.odes.implicit import Packing
from follijax.solvers.odes.runge_kutta import PerMember, Step
from follijax.solvers.odes.timeline import Segment
from follijax.solvers.odes.triggers import Conditions, Firing, Watch


class StepErrors(eqx.Module):
    """Each member's relative error in its state, and in its derivatives if it carries any."""

    of_values: PerMember
    of_derivatives: PerMember | None = None


class System(abc.ABC):
    """The equations y' = rates(time, y, stop), in the normalised time of a segment.

    Attributes:
        start: the state on day 0.
        stops: what the methods get as `stop`, for all stops along a first axis.
        packing: the layout of the state for implicit methods.
        longest_step: as a share of the span.
        has_triggers: whether `conditions` and `fire` apply.
        is_idle: which segments need no step, if there can be any such.
        is_block: whether the last axis of the state is that of many members.
    """

    start: PyTree
    stops: PyTree
    packing: Packing
    longest_step: float
    has_triggers: bool
    is_idle: Bool[Array, " stop"] | None = None
    is_block: bool = False

    @abc.abstractmethod
    def rates(self, time: PerMember, y: PyTree, stop: PyTree) -> PyTree: ...

    @abc.abstractmethod
    def levels(self, y: PyTree) -> PyTree:
        """Return the parts of the state whose errors are measured against their own sizes."""

    @abc.abstractmethod
    def errors(self, estimate: PyTree, y: PyTree, sizes: PyTree) -> StepErrors:
        """Weigh the error estimate of a step that ends at y, given the sizes of the `levels`."""

    @abc.abstractmethod
    def dosed(self, y: PyTree, stop: PyTree) -> PyTree:
        """Return the state after the doses at the end of a segment."""

    @abc.abstractmethod
    def conditions(self, time: PerMember, y: PyTree, stop: PyTree) -> Conditions: ...

    @abc.abstractmethod
    def fire(self, time: PerMember, y: PyTree, stop: PyTree, watch: Watch) -> Firing: ...

    def after_step(self, y: PyTree, peaks: PyTree) -> PyTree:
        """Return the state from which to go on, given the largest sizes of the `levels` so far."""
        return y

    def after_jump(self, y: PyTree, peaks: PyTree) -> PyTree:
        """Return the same after a dose or a trigger."""
        return y


class Observer:
    """Gathers something along the way of a solve, in a memory. This one gathers nothing."""

    def first_memory(self) -> Any:
        return None

    def after_firing(self, memory: Any, firing: Firing) -> Any:
        return memory

    def after_step(
        self, memory: Any, segment: Segment, step: Step, within: PerMember, y: PyTree
    ) -> Any:
        """The step counts up to the point `within`, where the state is y."""
        return memory
