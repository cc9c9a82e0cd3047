"""A model with FSH feedback, a measured input, a treatment, an ablation and a late follicle; and the same in SciPy."""

import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.integrate import solve_ivp

import follijax as fj

LH_DAYS, LH = np.array([0.0, 2.0, 2.25, 2.5, 6.0, 9.0]), np.array([1.0, 1.2, 4.0, 1.1, 0.7, 1.5])


class Feedback(fj.FollicleModel):
    rate: Array = fj.parameter()
    capacity: Array = fj.parameter()
    dose: Array = fj.parameter()
    onset: Array = fj.parameter()
    inhibition: Array = fj.parameter(fit="fsh")
    fsh_0: Array = fj.parameter(fit="fsh")
    e2_0: Array = fj.parameter(fit="estradiol")
    lh: fj.Input = fj.Input.from_sheet("lh")

    def jump_days(self):
        return (self.onset,)

    def maturation(self, t, state):
        return 0.05 * self.lh(t), -0.05 * self.lh(t)

    def growth(self, t, state):
        return (
            self.rate * state.hormones["fsh"] * (1 - state.x.sum() / self.capacity)
            - self.dose * (t >= self.onset),
        )

    def initial_hormones(self):
        return {"fsh": self.fsh_0}

    def hormone_rates(self, t, state):
        return {"fsh": 2 / (1 + self.inhibition * state.hormones["e2"]) - state.hormones["fsh"]}

    def estradiol_rate(self, t, state, e2):
        return 0.2 * jnp.sum(state.x - state.s) - 1.2 * e2


MODEL = Feedback(
    x0=[4.0, 3.0, 2.0],
    s0=[0.4, 0.3, 0.2],
    rate=0.4,
    capacity=25.0,
    dose=0.1,
    onset=6.0,
    inhibition=0.5,
    fsh_0=1.5,
    e2_0=0.4,
    lh=fj.Input(LH_DAYS, LH),
    entry_day=[0.0, 0.0, 2.7],
    removal_day=[4.4, np.inf, np.inf],
)


def solve(p, days):
    """x, s, e2 and fsh by name, solved from event to event."""
    entry, removal = (
        np.array([p[f"{kind}_day_{k}"] for k in (1, 2, 3)]) for kind in ("entry", "removal")
    )
    stops = np.unique(np.clip(np.r_[0, entry, removal, p["onset"], LH_DAYS, days], 0, max(days)))
    y = np.array([p[f"{kind}0_{k}"] for kind in "xs" for k in (1, 2, 3)] + [p["e2_0"], p["fsh_0"]])
    saved = {0.0: y}
    for first, last in itertools.pairwise(stops):
        present, treated = (entry <= first) & (first < removal), first >= p["onset"]

        def rates(t, y, present=present, treated=treated):
            x, s, e2, fsh = y[:3] * present, y[3:6] * present, y[6], y[7]
            growth = p["rate"] * fsh * (1 - x.sum() / p["capacity"]) - p["dose"] * treated
            maturing = 0.05 * np.interp(t, LH_DAYS, LH) * (x - s)
            return np.r_[
                growth * x,
                growth * s + maturing,
                0.2 * (x - s).sum() - 1.2 * e2,
                2 / (1 + p["inhibition"] * e2) - fsh,
            ]

        y = saved[last] = solve_ivp(rates, (first, last), y, "DOP853", rtol=1e-12, atol=1e-13).y[
            :, -1
        ]
    y, days = np.array([saved[day] for day in days]), np.asarray(days)[:, None]
    present = (entry <= days) & (days < removal)
    return {"x": y[:, :3] * present, "s": y[:, 3:6] * present, "e2": y[:, 6], "fsh": y[:, 7]}


def cow(p, days):
    curves = solve(p, days)
    rows = [
        (day, f"F{k + 1}", x)
        for day, sizes in zip(days, curves["x"], strict=True)
        for k, x in enumerate(sizes)
        if x
    ]
    series = {name: list(zip(days, curves[name], strict=True)) for name in ("e2", "fsh")}
    return fj.Cow("simulated", rows, series=series | {"LH": list(zip(LH_DAYS, LH, strict=True))})
