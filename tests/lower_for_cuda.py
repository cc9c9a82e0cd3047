"""Lower the package's programs for CUDA, and print the platform of each. Run by test_sweep.py."""

import equinox as eqx
import jax
import numpy as np

import follijax as fj
from follijax.fitting.problem import Problem
from follijax.fitting.search.batching import block_arguments, descent_program
from follijax.fitting.search.multistart import ROUGH
from follijax.fitting.settings import Settings
from follijax.sweeps.plan import make_plan, solve_blocks


def lower(function, *arguments):
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    flat = jax.jit(lambda *leaves: function(*eqx.combine(structure.unflatten(leaves), rest)))
    print(*jax.export.export(flat, platforms=["cuda"])(*leaves).platforms)


model = fj.preset("cow419-wave1")
for float32 in (False, True):
    plan = make_plan(model, {"gamma": (0.05, 0.09)}, float32=float32)
    lower(solve_blocks, *plan.arguments(plan.members.between(0, 8), np.ones(8, bool), 100))

settings = Settings.of(joint=True)
problem = Problem(fj.read("simulated-cow")["simulated-cow"], None, settings)
lower(
    descent_program,
    *block_arguments(problem, problem.stages[0], problem.space, problem.start[None], ROUGH)[0],
)
lower(fj.rk4_step, fj.Upwind(model), 0.0, fj.cell_averages(model, 100), 0.01)
lower(lambda model: fj.simulate(model, np.arange(3.0), cells=32).x, fj.preset("sisyphe-age-pair"))
