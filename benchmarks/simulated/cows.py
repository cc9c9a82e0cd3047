"""Simulated cows for the benchmarks."""

import dataclasses

import numpy as np

import follijax as fj

NOISE_MM, NOISE_PG_ML = 0.4, 0.1


def random_model(rng: np.random.Generator, follicles: int) -> fj.CompetingFollicles:
    """One dominant follicle, and parameters spread around those of cow 419's first wave."""
    xi, nu = rng.uniform(13, 18), rng.uniform(1.5, 2.8)
    gamma, x0 = rng.uniform(0.8, 1.5) / xi, np.sort(rng.uniform(3.5, 5.5, follicles))[::-1]
    return fj.CompetingFollicles(
        x0=x0,
        s0=0.1 * x0,
        gamma=gamma,
        kappa=gamma / xi**nu / rng.uniform(0.5, 0.9),
        eta=rng.uniform(0.02, 0.3),
        nu=nu,
        xi=xi,
        alpha=rng.uniform(0.03, 0.07),
        epsilon=rng.uniform(0.9, 1.2),
        e2_0=rng.uniform(0.3, 0.6),
    )


def observe(
    model: fj.CompetingFollicles,
    rng: np.random.Generator,
    name: str,
    *,
    scans: np.ndarray,
    bloods: np.ndarray,
    limit: float = 0.0,
) -> fj.Cow:
    """Normal noise; a diameter under `limit` is recorded as below it, or left out if there is no limit."""
    rows = []
    sizes = np.asarray(fj.simulate(model, scans).x) + rng.normal(
        0, NOISE_MM, (len(scans), len(model.x0))
    )
    for day, scan in zip(scans, sizes, strict=True):
        rows += [
            fj.Measurement(day, f"F{k}", max(x, limit), bool(x < limit))
            for k, x in enumerate(scan, 1)
            if limit or x > 0
        ]
    return fj.Cow(name, rows + blood_samples(model, rng, bloods))


def blood_samples(
    model: fj.CompetingFollicles, rng: np.random.Generator, days: np.ndarray
) -> list[fj.Measurement]:
    """An assay reports no negative level, so those become 0."""
    levels = (
        np.asarray(fj.simulate(model, days).e2) + rng.normal(0, NOISE_PG_ML, len(days))
        if len(days)
        else []
    )
    return [
        fj.Measurement(float(day), None, max(float(level), 0))
        for day, level in zip(days, levels, strict=True)
    ]


TYPICAL = {
    "gamma": 0.075,
    "kappa": 2.9e-4,
    "eta": 0.15,
    "nu": 2.2,
    "xi": 15.5,
    "alpha": 0.05,
    "epsilon": 1.0,
    "e2_0": 0.45,
    "x0": 4.5,
}
SPREADS = {
    "gamma": 0.12,
    "kappa": 0.15,
    "xi": 0.07,
    "alpha": 0.15,
    "epsilon": 0.08,
    "e2_0": 0.25,
    "x0": 0.1,
}


def random_herd(
    rng: np.random.Generator,
    cows: int,
    xi_ratio: float = 1.0,
    *,
    limit: float = 4.0,
    blood: bool = True,
) -> fj.Herd:
    """Two groups, log-normal around TYPICAL, scanned and bled daily.

    The treated group's ξ is times `xi_ratio`.
    """
    herd = []
    for k in range(cows):
        values = {
            name: value
            * np.exp(SPREADS.get(name, 0) * rng.standard_normal(3 if name == "x0" else None))
            for name, value in TYPICAL.items()
        }
        values["xi"] *= xi_ratio ** (k % 2)
        days = np.arange(13.0)
        cow = observe(
            fj.CompetingFollicles(s0=0.1 * values["x0"], **values),
            rng,
            f"simulated-{k}",
            scans=days,
            bloods=days[: 13 * blood],
            limit=limit,
        )
        herd.append(dataclasses.replace(cow, group=("control", "treated")[k % 2]))
    return fj.Herd(herd)
