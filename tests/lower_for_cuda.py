"""Lower the package's programs for CUDA, and print the platform of each. Run by test_sweep.py."""

import dataclasses

import equinox as eqx
import jax
import numpy as np

import follijax as fj
from follijax.fitting.problem import Problem
from follijax.fitting.search.evaluation import Landscape
from follijax.fitting.search.multistart import ROUGH
from follijax.fitting.settings import Settings
from follijax.runtime import one_kernel
from follijax.sweeps.batching import Batch
from follijax.sweeps.plan import make_plan
from follijax.sweeps.solving import arguments_for, solve_blocks

one_kernel.FIRST_UNTRIED_JAX = (0,)  # As on a GPU, no call is marked.


def lower(function, *arguments):
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    flat = jax.jit(lambda *leaves: function(*eqx.combine(structure.unflatten(leaves), rest)))
    print(*jax.export.export(flat, platforms=["cuda"])(*leaves).platforms)


model = fj.preset("cow419-wave1")
for float32 in (False, True):
    plan = make_plan(model, {"gamma": (0.05, 0.09)}, float32=float32)
    plan = dataclasses.replace(plan, batch=Batch(256, 1024, is_side_by_side=True))
    lower(
        solve_blocks,
        *arguments_for(plan, plan.members.between(0, 8), np.ones(8, bool), "Tsit5", 100),
    )

settings = Settings.of(joint=True)
problem = Problem(fj.read("simulated-cow")["simulated-cow"], None, settings)
landscape = Landscape.around(
    problem.start[None], problem, problem.stages[0], problem.space, problem.readings
)
lower(lambda position: landscape.at(position, ROUGH), landscape.start)
lower(fj.rk4_step, fj.Upwind(model), 0.0, fj.cell_averages(model, 100), 0.01)
lower(lambda model: fj.simulate(model, np.arange(3.0), cells=32).x, fj.preset("sisyphe-age-pair"))
