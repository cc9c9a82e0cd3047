"""The fitting baseline: SciPy's least_squares over odeint, from 32 starts.

It has the same advantages as follijax: log sizes, the same well-scaled parameters, the same bounds
and like starts. Run as a script, it fits cow 419 as a whole process.
"""

import os
import warnings
from pathlib import Path

import numpy as np
from scipy.integrate import odeint
from scipy.optimize import least_squares


def scipy_fit(
    days: np.ndarray, follicle: np.ndarray, diameter: np.ndarray, starts: int = 32
) -> float:
    """The lowest RMSD."""
    times, index = np.unique(days - days.min(), return_inverse=True)
    count, rng = follicle.max() + 1, np.random.default_rng(0)
    first = np.array([diameter[follicle == k][days[follicle == k].argmin()] for k in range(count)])

    def residuals(u: np.ndarray) -> np.ndarray:
        eta, nu, xi = u[2:5]
        gamma = np.exp(u[0]) / xi
        kappa = gamma * np.exp(u[1]) / xi**nu

        def rates(log_x: np.ndarray, t: float) -> np.ndarray:
            x = np.exp(log_x)
            weight = x**nu
            return (xi - x) * (gamma - kappa * (weight.sum() - (1 - eta) * weight))

        return np.exp(odeint(rates, np.log(u[5:] * xi), times))[index, follicle] - diameter

    bounds = (
        [np.log(1e-3), np.log(1e-4), 0, 1, 1] + [1e-4] * count,
        [np.log(50), np.log(1e3), 1, 3, 30] + [1] * count,
    )
    costs = []
    for _ in range(starts):
        xi = min(diameter.max() * rng.uniform(1.02, 1.6), 29.9)
        shared = [
            *rng.uniform(np.log([0.3, 0.4]), np.log([4, 2.5])),
            rng.uniform(0.02, 0.7),
            rng.uniform(1, 3),
            xi,
        ]
        start = np.r_[shared, np.clip(first / xi * rng.uniform(0.9, 1.1, count), 1e-3, 0.99)]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            costs.append(least_squares(residuals, start, bounds=bounds).cost)
    return float(np.sqrt(2 * min(costs) / len(diameter)))


def fit_cow419() -> float:
    files = sorted(Path(os.environ["FOLLIJAX_DATA"]).glob("Cow419-2ndWave-*.csv"))
    tables = [np.loadtxt(file, delimiter=",", skiprows=1) for file in files]
    days, diameter = np.concatenate(tables).T
    return scipy_fit(
        days, np.repeat(np.arange(len(tables)), [len(table) for table in tables]), diameter
    )


if __name__ == "__main__":
    print(fit_cow419())
