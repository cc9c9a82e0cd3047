"""`simulate` and its gradient under jit, against the same equations written by hand for diffrax."""

import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import follijax as fj
from benchmarks.speed.timing import race, seconds
from follijax.models.estradiol import CLEARANCE, PRODUCTION

MODEL = fj.preset("cow419-wave1")
DAYS = np.arange(15.0)
TOLERANCE = 1e-10  # The default of `simulate`.
CALLS = 50


def by_follijax(model: fj.CompetingFollicles) -> tuple[jax.Array, ...]:
    wave = fj.simulate(model, DAYS, tolerance=TOLERANCE)
    return wave.x, wave.s, wave.e2


def by_hand(model: fj.CompetingFollicles) -> tuple[jax.Array, ...]:
    def rates(t: jax.Array, y: tuple[jax.Array, ...], args: None) -> tuple[jax.Array, ...]:
        x, s, e2 = y
        weight = x**model.nu
        pressure = jnp.sum(weight) - (1 - model.eta) * weight
        growth = (model.xi - x) * (model.gamma - model.kappa * pressure)
        source = (model.epsilon / model.xi) ** model.nu * jnp.sum(weight - s**model.nu)
        return (
            growth * x,
            (growth + model.alpha * (x - s)) * s,
            PRODUCTION * source - CLEARANCE * e2,
        )

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(rates),
        diffrax.Tsit5(),
        0.0,
        DAYS[-1],
        None,
        (model.x0, model.s0, model.e2_0),
        saveat=diffrax.SaveAt(ts=DAYS),
        stepsize_controller=diffrax.PIDController(rtol=TOLERANCE, atol=TOLERANCE),
    )
    return solution.ys


def gradient_of(solve: jax.stages.Wrapped) -> jax.stages.Wrapped:
    return jax.jit(jax.grad(lambda model: sum(jnp.sum(curve**2) for curve in solve(model))))


def repeatedly(program: jax.stages.Wrapped) -> list:
    return [jax.block_until_ready(program(MODEL)) for _ in range(CALLS)]


if __name__ == "__main__":
    jax.config.update("jax_enable_compilation_cache", False)
    for name, compile_it in {"the solve": jax.jit, "its gradient": gradient_of}.items():
        theirs, ours = compile_it(by_hand), compile_it(by_follijax)
        their_first = seconds(functools.partial(theirs, MODEL))
        our_first = seconds(functools.partial(ours, MODEL))
        for found, right in zip(
            jax.tree.leaves(ours(MODEL)), jax.tree.leaves(theirs(MODEL)), strict=True
        ):
            np.testing.assert_allclose(found, right, rtol=1e-4, atol=1e-5)
        their_time, our_time = race(
            *(functools.partial(repeatedly, each) for each in (theirs, ours)), rounds=21
        )
        print(
            f"{name}: {1e6 * our_time / CALLS:.0f} µs, which is {our_time / their_time:.2f} times "
            f"diffrax's; the first call takes {our_first:.2f} s, and diffrax's {their_first:.2f} s"
        )
