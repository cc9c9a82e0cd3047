"""Doses on awkward days, in every way of solving, and doses on sheets."""

import jax
import numpy as np
import pandas as pd

import follijax as fj

from .judging import Told, compare, log_uniform, rates, sometimes_zero

COUNT = 6


class Injected(fj.OdeModel):
    cleared: float = fj.parameter()
    gain: float = fj.parameter(default=1.0)
    gnrh: fj.Doses = fj.Doses.from_sheet("gnrh")

    def initial_values(self):
        return {"lh": 0.0}

    def rates(self, t, y):
        return {"lh": -self.cleared * y["lh"]}

    def dosing(self):
        return {"lh": self.gnrh.changed(factor=self.gain)}


@jax.jit
def in_a_batch(model, gains, days):
    return jax.vmap(lambda gain: fj.simulate(model.replace(gain=gain), days).lh)(gains)


def awkward_days(rng):
    """Doses fall before day 0, on it, on each other, and on saved days up to rounding."""
    step = rng.choice([0.1, 1 / 3, 0.7, 1 / 24, 7.0])
    ticks = rng.integers(-1, 10, COUNT)
    amounts = sometimes_zero(rng, log_uniform(rng, 1e-9, 1e6) * rng.uniform(0.5, 2, COUNT))
    summed = np.r_[0, np.cumsum(np.full(9, step)), -step]
    model = Injected(cleared=rates(rng), gnrh=fj.Doses(summed[ticks], amounts))

    saved = np.arange(9)
    since = saved[:, None] - ticks
    counts = (since >= 0) & (ticks >= 0)
    right = np.sum(counts * amounts * np.exp(-float(model.cleared) * step * counts * since), axis=1)
    days, size = saved / (1 / step), amounts.max()
    compare("the level", fj.simulate(model, days).lh, right, 1e-7 * size)
    compare(
        "a batch", in_a_batch(model, np.array([1.0, 2.0]), days), [right, 2 * right], 2e-7 * size
    )
    table = fj.sweep(model, {"gain": (1, 2)}, grid=2, days=8 * step, step=step)
    if not table.ok.all():
        raise Told("a member is not ok")
    compare("a sweep", table.lh[0], right, 3e-4 * size)


def on_a_sheet(rng):
    """The doses reach the model whole under any usual header, beside replicates and follicles."""
    doses = {float(day): float(rng.integers(1, 200)) for day in rng.choice(10, 3, replace=False)}
    header = rng.choice(
        ["GnRH", "gnrh", "GnRH dose", "Dose of GnRH", "GnRH (µg)", "GnRH dose (mg)"]
    )
    without = rng.choice([None, 0])
    copies = rng.integers(1, 4)
    rows = []
    for day in range(10):
        dosed_row = rng.integers(copies)
        for copy in range(copies):
            dose = doses.get(day, without) if copy == dosed_row else without
            rows.append({"cow": "A", "day": day, "LH": 1 + rng.random(), header: dose})
    sheet = pd.DataFrame(rows).sample(frac=1, random_state=rng.integers(1000))
    columns = {header: rng.choice(["dose", "hormone"])} if rng.random() < 0.4 else {}

    herd = fj.read(sheet, columns=columns, replicates="mean")
    if herd.warnings:
        raise Told(herd.warnings[0])
    given = fj.Objective(herd["A"], Injected(cleared=1.0)).model.gnrh
    by_day = np.bincount(np.asarray(given.days).astype(int), np.asarray(given.values), 10)
    compare("the doses", by_day, [doses.get(day, 0) for day in range(10)], 0)


CASES = [awkward_days, on_a_sheet]
