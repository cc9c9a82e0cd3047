"""A user's script for mypy.

Each ignored error must really occur, or mypy reports the ignore as unused.
"""

from jax import Array

import follijax as fj


class Logistic(fj.FollicleModel):
    rate: fj.Parameter[Array] = fj.parameter()

    def maturation(self, t: Array, state: fj.State) -> tuple[float]:
        return (0.0,)

    def growth(self, t: Array, state: fj.State) -> tuple[Array]:
        return (self.rate * (1 - state.x / 20),)


cow = fj.read("simulated-cow")["simulated-cow"]
result: fj.FitResult = fj.fit(cow, model=Logistic(x0=[3.0], s0=0.3, rate=0.5), fix={"rate": 0.4})
wave: fj.Trajectory = fj.simulate(result.model, [0, 4, 8])
table = fj.sweep(fj.preset("cow419-wave1").replace(xi=16), {"s0_1": (0.1, 2.0)}, samples=64)

fj.fit(cow, strats=8)  # type: ignore[call-arg]
fj.fit(cow, starts="many")  # type: ignore[arg-type]
fj.sweep(result.model, {"rate": (0, 1)}, sample=64)  # type: ignore[call-arg]
Logistic(x0=[3.0], s0=0.3, rte=0.5)  # type: ignore[call-arg]
print(result.paramters)  # type: ignore[attr-defined]
fj.simulat(result.model, [1])  # type: ignore[attr-defined]
