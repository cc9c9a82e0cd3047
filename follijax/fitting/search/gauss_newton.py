"""A damped Gauss–Newton step within a box (Levenberg 1944; Marquardt 1963).

Near a good fit, JᵀJ is close to the Hessian of the loss, so the undamped step converges almost quadratically.
Damping adds to its diagonal, which turns the step towards the gradient and shortens it. Some damping therefore
always lowers the loss. Bounds are handled with an active set (Nocedal and Wright 2006, chapter 16).
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Direction = Float[Array, " moving"]
Matrix = Float[Array, "moving moving"]


def damped_step(
    gradient: Direction,
    information: Matrix,
    damping: Float[Array, ""],
    room: tuple[Direction, Direction],
    reach: Direction,
) -> tuple[Direction, Float[Array, ""]]:
    """Return a step between the two sides of `room`, no longer than `reach`, and the gain that it promises.

    A coordinate that would cross a bound stops on it, and the others are solved for again. Merely clipping
    it would throw the step out of the narrow valley that it follows.
    """
    low, high = room
    identity = jnp.eye(len(gradient))
    blocked = (low >= high) | ((low >= 0) & (gradient > 0)) | ((high <= 0) & (gradient < 0))
    stiffness = jnp.max(jnp.where(low < high, jnp.diag(information), 0))
    damped = information + (damping * stiffness + 1e-300) * identity

    def solve(_: int, carry: tuple[Direction, Array]) -> tuple[Direction, Array]:
        step, blocked = carry
        settled = jnp.where(blocked, step, 0)
        matrix = jnp.where(blocked[:, None] | blocked[None, :], identity, damped)
        step = _solve_definite(matrix, jnp.where(blocked, settled, -gradient - _times(damped, settled)))
        step /= jnp.maximum(1, jnp.max(jnp.abs(step) / reach))
        return jnp.clip(step, low, high), blocked | (step < low) | (step > high)

    step, _ = jax.lax.fori_loop(0, 2, solve, (jnp.zeros_like(gradient), blocked))
    step = jnp.where(jnp.isfinite(step), step, 0)
    return step, -jnp.sum(step * (gradient + _times(information, step) / 2))


def _times(matrix: Matrix, vector: Direction) -> Direction:
    return jnp.sum(matrix * vector[None, :], axis=1)


def _solve_definite(matrix: Matrix, target: Direction) -> Direction:
    """Gauss–Jordan, which needs no pivots here. A LAPACK call could not be loaded from the program store."""

    def eliminate(k: int, rows: Array) -> Array:
        pivot = rows[k] / rows[k, k]
        return jnp.where((jnp.arange(len(rows)) == k)[:, None], pivot[None], rows - rows[:, k, None] * pivot[None])

    return jax.lax.fori_loop(0, len(target), eliminate, jnp.concatenate([matrix, target[:, None]], axis=1))[:, -1]
