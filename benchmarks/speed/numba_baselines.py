"""The baselines in Numba: plain loops with fastmath, written for the competing follicles alone."""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

FLUSH_DENORMALS = 0x9FC0  # x86 MXCSR with flush-to-zero and denormals-are-zero
DEFAULT_MODE = 0x1F80
NAMES = ("gamma", "kappa", "eta", "nu", "xi", "alpha", "beta", "epsilon", "e2_0")


@intrinsic
def set_float_mode(typing_context: Any, mode: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        slot = cgutils.alloca_once_value(builder, builder.trunc(arguments[0], ir.IntType(32)))
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
        load = cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.sse.ldmxcsr")
        builder.call(load, [builder.bitcast(slot, cgutils.voidptr_t)])

    return numba.void(numba.int64), generate


@numba.njit(fastmath=True, error_model="numpy")
def _upwind_rates(
    p: np.ndarray, phi: np.ndarray, out: np.ndarray, flux: np.ndarray, grid: np.ndarray
) -> float:
    """Fill `out` with dφ/dt, and return the stable step."""
    gamma, kappa, eta, nu, xi, alpha, beta = p[:7]
    follicles, cells = phi.shape
    x, s = np.empty(follicles), np.empty(follicles)
    for i in range(follicles):
        mass = moment = 0.0
        for j in range(cells):
            mass += phi[i, j]
            moment += phi[i, j] * grid[j]
        x[i], s[i] = mass / cells, (moment + 0.5 * mass / cells) / cells
    weight = x**nu
    per_day = 0.0
    for i in range(follicles):
        growth = (xi - x[i]) * (gamma - kappa * (weight.sum() - (1 - eta) * weight[i]))
        g0 = alpha * s[i] - beta * (xi - x[i]) * s[i] / x[i]
        g1 = -alpha * s[i] + beta * (xi - x[i])
        flux[0], flux[cells] = min(g0, 0.0) * phi[i, 0], max(g0 + g1, 0.0) * phi[i, cells - 1]
        for j in range(cells - 1):
            g = g0 + g1 * grid[j + 1]
            flux[j + 1] = max(g, 0.0) * phi[i, j] + min(g, 0.0) * phi[i, j + 1]
        for j in range(cells):
            out[i, j] = growth * phi[i, j] - (flux[j + 1] - flux[j]) * cells
        per_day = max(per_day, abs(g0) * cells / 0.8, abs(g0 + g1) * cells / 0.8, 2 * abs(growth))
    return 1 / per_day


@numba.njit(fastmath=True, error_model="numpy")
def _move(out: np.ndarray, y: np.ndarray, slope: np.ndarray, dt: float) -> None:
    for i in range(y.shape[0]):
        for j in range(y.shape[1]):
            out[i, j] = y[i, j] + dt * slope[i, j]


@numba.njit(fastmath=True, error_model="numpy")
def upwind(p: np.ndarray, start: np.ndarray, days: np.ndarray) -> np.ndarray:
    """The published scheme; returns the density on each day."""
    set_float_mode(FLUSH_DENORMALS)
    follicles, cells = start.shape
    saved, phi, flux = np.empty((len(days), follicles, cells)), start.copy(), np.empty(cells + 1)
    k1, k2, k3, k4, stage = phi.copy(), phi.copy(), phi.copy(), phi.copy(), phi.copy()
    grid, t = np.linspace(0, 1, cells + 1), 0.0
    for index, day in enumerate(days):
        while t < day:
            dt = min(_upwind_rates(p, phi, k1, flux, grid), day - t)
            _move(stage, phi, k1, dt / 2)
            _upwind_rates(p, stage, k2, flux, grid)
            _move(stage, phi, k2, dt / 2)
            _upwind_rates(p, stage, k3, flux, grid)
            _move(stage, phi, k3, dt)
            _upwind_rates(p, stage, k4, flux, grid)
            for i in range(follicles):
                for j in range(cells):
                    phi[i, j] += dt / 6 * (k1[i, j] + 2 * k2[i, j] + 2 * k3[i, j] + k4[i, j])
            t = day if dt >= day - t else t + dt
        saved[index] = phi
    set_float_mode(DEFAULT_MODE)
    return saved


@numba.njit(fastmath=True, error_model="numpy", inline="always")
def _moment_rates(p: np.ndarray, scale: float, y: np.ndarray, out: np.ndarray) -> None:
    """y is x, then s, then estradiol."""
    gamma, kappa, eta, nu, xi, alpha = p[0], p[1], p[2], p[3], p[4], p[5]
    n = len(y) // 2
    total = mature = 0.0
    for i in range(n):
        out[i] = y[i] ** nu
        total += out[i]
        mature += y[n + i] ** nu
    for i in range(n):
        growth = (xi - y[i]) * (gamma - kappa * (total - (1 - eta) * out[i]))
        out[i], out[n + i] = growth * y[i], (growth + alpha * (y[i] - y[n + i])) * y[n + i]
    out[2 * n] = 2.19 * scale * (total - mature) - 1.23 * y[2 * n]


@numba.njit(fastmath=True, error_model="numpy", parallel=True)
def sweep(parameters: np.ndarray, starts: np.ndarray, steps: int, dt: float) -> np.ndarray:
    """RK4 for each member. A row holds the final state, then the estradiol peak and its day."""
    members, size = starts.shape
    table = np.empty((members, size + 2))
    for member in numba.prange(members):
        p, y = parameters[member], starts[member].copy()
        k, stage, e2 = np.empty((4, size)), np.empty(size), np.empty(steps + 1)
        scale, e2[0] = (p[7] / p[4]) ** p[3], y[-1]
        for step in range(steps):
            _moment_rates(p, scale, y, k[0])
            for n in range(1, 4):
                for i in range(size):
                    stage[i] = y[i] + (dt if n == 3 else dt / 2) * k[n - 1, i]
                _moment_rates(p, scale, stage, k[n])
            for i in range(size):
                y[i] += dt / 6 * (k[0, i] + 2 * k[1, i] + 2 * k[2, i] + k[3, i])
            e2[step + 1] = y[-1]
        top = np.argmax(e2)
        peak, shift = e2[top], 0.0
        if 0 < top < steps:
            shift = (e2[top - 1] - e2[top + 1]) / (2 * (e2[top - 1] - 2 * e2[top] + e2[top + 1]))
            peak -= (e2[top - 1] - e2[top + 1]) * shift / 4
        table[member, :size], table[member, size], table[member, size + 1] = (
            y,
            peak,
            (top + shift) * dt,
        )
    return table
