"""A damped Gauss–Newton step within a box (Levenberg 1944; Marquardt 1963).

Near a good fit, JᵀJ is close to the Hessian of the loss, so the undamped step converges almost
quadratically. Damping adds to its diagonal, which turns the step towards the gradient and shortens
it. Some damping therefore always lowers the loss. Bounds are handled with an active set (Nocedal
and Wright 2006, chapter 16).
"""

import numpy as np
from jaxtyping import Float

from follijax.fitting.space import TINY

Direction = Float[np.ndarray, "member free"]
Matrix = Float[np.ndarray, "member free free"]


def damped_step(
    gradient: Direction,
    information: Matrix,
    damping: Float[np.ndarray, " member"],
    room: tuple[Direction, Direction],
    reach: Direction,
) -> tuple[Direction, Float[np.ndarray, " member"]]:
    """Return a step within `room` and no longer than `reach`, and the gain that it promises.

    A coordinate that would cross a bound stops on it, and the others are solved for again. Merely
    clipping it would throw the step out of the narrow valley that it follows.
    """
    low, high = room
    identity = np.eye(gradient.shape[1])
    presses_on_lower = (low >= 0) & (gradient > 0)
    presses_on_upper = (high <= 0) & (gradient < 0)
    is_blocked = (low >= high) | presses_on_lower | presses_on_upper
    curvatures = np.where(low < high, np.diagonal(information, axis1=1, axis2=2), 0)
    # The coordinates have no units, so one ridge suits them all.
    ridge = damping * curvatures.max(axis=1) + TINY
    damped = information + ridge[:, None, None] * identity

    step = np.zeros_like(gradient)
    for _ in range(2):  # The second pass allows for the bounds that the first one met.
        settled = np.where(is_blocked, step, 0)
        matrix = np.where(is_blocked[:, :, None] | is_blocked[:, None, :], identity, damped)
        target = np.where(is_blocked, settled, -gradient - _times(damped, settled))
        step = _solved(matrix, target)
        excess = np.max(np.abs(step) / reach, axis=1, keepdims=True)
        step /= np.maximum(1, excess)
        is_blocked |= (step < low) | (step > high)
        step = np.clip(step, low, high)
    mean_slope = gradient + _times(information, step) / 2
    return step, -np.sum(step * mean_slope, axis=1)


def _times(matrix: Matrix, vector: Direction) -> Direction:
    return (matrix @ vector[..., None])[..., 0]


def _solved(matrix: Matrix, target: Direction) -> Direction:
    try:
        solution = np.linalg.solve(matrix, target[..., None])[..., 0]
    except np.linalg.LinAlgError:  # The damping was lost in rounding.
        solution = _times(np.linalg.pinv(matrix), target)
    return np.where(np.isfinite(solution), solution, 0)
