"""The equations once more, in SciPy and NumPy, sharing nothing with the package."""

import numpy as np
from scipy.integrate import solve_ivp

import follijax as fj


def growth(p, x):
    weight = np.abs(x) ** p["nu"]
    return (p["xi"] - x) * (p["gamma"] - p["kappa"] * (p["eta"] * weight + weight.sum() - weight))


def solve(p, days, constant=False):
    """x, s and estradiol on the days, which may come in any order."""
    n = sum(name.startswith("x0_") for name in p)

    def rates(t, y):
        x, s, e2 = y[:n], y[n:-1], y[-1]
        rate = growth(p, x)
        androgens = (
            np.sum(np.abs(x) ** p["nu"] - np.abs(s) ** p["nu"])
            * (p["epsilon"] / p["xi"]) ** p["nu"]
        )
        return np.r_[
            rate * x,
            rate * s + p["alpha"] * (x - s) * (1 if constant else s),
            2.19 * androgens - 1.23 * e2,
        ]

    start = [p[f"{kind}0_{k + 1}"] for kind in "xs" for k in range(n)] + [p["e2_0"]]
    y = (
        solve_ivp(
            rates, (0, np.max(days)), start, "DOP853", rtol=1e-11, atol=1e-14, dense_output=True
        )
        .sol(days)
        .T
    )
    return y[:, :n], y[:, n:-1], y[:, -1]


def residuals(p, cow, start_day):
    """Model minus data, for the measured diameters, the measured estradiol and the stated limits."""
    rows = [row for row in cow.measurements if row.value is not None]
    x, _, e2 = solve(p, np.array([row.day - start_day for row in rows]))
    column = {name: x[:, k] for k, name in enumerate(cow.follicles)} | {None: e2}
    groups = {"size": [], "estradiol": [], "limit": []}
    for k, row in enumerate(rows):
        groups["limit" if row.below_limit else "size" if row.follicle else "estradiol"].append(
            column[row.follicle][k] - row.value
        )
    return {name: np.array(values) for name, values in groups.items()}


def rmsd(values):
    return np.sqrt(np.mean(values**2))


def observed(model, scans=range(11), bloods=(), noise=(0, 0), seed=0, limit=0, name="simulated"):
    """A simulated cow. Follicles under the limit are left out of a scan."""
    rng, p, rows = np.random.default_rng(seed), model.parameters(), []
    for day, sizes in zip(
        scans, solve(p, np.array(scans, float))[0] if len(scans) else (), strict=True
    ):
        sizes = sizes + rng.normal(0, noise[0], len(sizes))
        rows += [
            fj.Measurement(float(day), f"F{k}", float(x))
            for k, x in enumerate(sizes, 1)
            if x > limit
        ]
    for day, level in zip(
        bloods, solve(p, np.array(bloods, float))[2] if len(bloods) else (), strict=True
    ):
        rows.append(
            fj.Measurement(float(day), None, max(float(level + rng.normal(0, noise[1])), 0))
        )
    return fj.Cow(name, rows)


def truth():
    """Inside all default bounds, and with the maturities that a fit assumes."""
    x0 = np.array([4.6, 4.2, 3.6])
    return fj.preset("cow419-wave1").replace(x0=x0, s0=0.1 * x0, eta=0.1, nu=2.0, kappa=4.5e-4)


def published_upwind(p, density, end):
    """The paper's scheme, cell by cell."""
    cells = density.shape[1]
    faces, centres = np.linspace(0, 1, cells + 1), (np.arange(cells) + 0.5) / cells

    def operator(phi):
        x, s = phi.mean(axis=1), phi @ centres / cells
        g = p["alpha"] * np.outer(s, 1 - faces) - p["beta"] * (p["xi"] - x)[:, None] * (
            (s / x)[:, None] - faces
        )
        flux = np.zeros_like(g)
        for j in range(cells + 1):
            flux[:, j] = np.where(
                g[:, j] >= 0,
                g[:, j] * phi[:, j - 1] * (j > 0),
                g[:, j] * phi[:, j % cells] * (j < cells),
            )
        rate = growth(p, x)
        return rate[:, None] * phi - np.diff(flux) * cells, min(
            0.8 / cells / abs(g).max(), 0.5 / abs(rate).max()
        )

    t = 0
    while t < end:
        k1, dt = operator(density)
        dt = min(dt, end - t)
        k2 = operator(density + dt / 2 * k1)[0]
        k3 = operator(density + dt / 2 * k2)[0]
        density, t = (
            density + dt / 6 * (k1 + 2 * k2 + 2 * k3 + operator(density + dt * k3)[0]),
            t + dt,
        )
    return density


def box_averages(lower, upper, mass, cells):
    edges = np.linspace(0, 1, cells + 1)
    lower, upper, mass = (np.asarray(a)[..., None] for a in (lower, upper, mass))
    return mass * np.diff(np.clip((edges - lower) / (upper - lower), 0, 1)) * cells


class Given(fj.FollicleModel):
    """Coefficients that are plain functions of time and state."""

    g: object = None
    gamma: object = None

    def maturation(self, t, state):
        return self.g(t, state)

    def growth(self, t, state):
        return self.gamma(t, state)
