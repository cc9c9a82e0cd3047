"""What a gradient by all parameters costs, in solves, with 20 follicles."""

import functools

import jax
import numpy as np

import follijax as fj
from benchmarks.simulated.cows import observe, random_model
from benchmarks.speed.timing import race

DAYS, RNG = np.arange(13.0), np.random.default_rng(0)
MODEL = random_model(RNG, 20)
COW = observe(MODEL, RNG, "simulated", scans=DAYS, bloods=DAYS)


def through_simulate(derivatives: str, model: fj.FollicleModel) -> jax.Array:
    wave = fj.simulate(model, DAYS, derivatives=derivatives)
    return (wave.x**2).sum() + wave.e2.sum()


def through_objective(derivatives: str, model: fj.FollicleModel) -> jax.Array:
    return fj.Objective(COW, MODEL, derivatives=derivatives).log_likelihood(model)


if __name__ == "__main__":
    modes = ("auto", "reverse", "forward")
    for function in (through_simulate, through_objective):
        programs = [
            jax.jit(functools.partial(function, "auto")),
            *(jax.jit(jax.grad(functools.partial(function, mode))) for mode in modes),
        ]
        solve, *gradients = race(
            *(lambda f=f: [f(MODEL) for _ in range(5)] for f in programs), rounds=15
        )
        costs = ", ".join(
            f"{mode} {elapsed / solve:.1f}" for mode, elapsed in zip(modes, gradients, strict=True)
        )
        print(
            f"{function.__name__}: a solve takes {solve * 200:.2f} ms; a gradient, in solves: "
            f"{costs}"
        )
