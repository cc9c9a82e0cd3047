import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import oracles
import pandas as pd
import pytest
from scipy.stats import qmc

import follijax as fj

MODEL = fj.preset("cow419-wave1")
WIDE = {
    "gamma": (0.02, 0.3),
    "kappa": (2e-5, 2e-3),
    "nu": (1, 3),
    "alpha": (0.001, 0.5),
    "epsilon": (0.5, 2),
}
COMMAND = ("sweep", "cow419-wave1", "--vary", "s0_1=0.05:2", "--samples", 300_000, "--no-report")


def assert_matches_scipy(table, tolerance=1e-5):
    days = np.linspace(0, 12, 24001)
    for _, row in table.iterrows():
        x, s, e2 = oracles.solve(
            MODEL.parameters() | {k: row[k] for k in MODEL.parameters() if k in row}, days
        )
        assert [row.e2_peak, row.e2_final, np.interp(row.e2_peak_day, days, e2)] == pytest.approx(
            [e2.max(), e2[-1], e2.max()], abs=tolerance
        )
        assert [row.x_final_2, row.s_final_1] == pytest.approx(
            [x[-1, 1], s[-1, 0]], abs=20 * tolerance
        )


@pytest.mark.parametrize("vary", [{"s0": (0.01, 2.3)}, WIDE])
def test_members_match_scipy_in_any_block(vary):
    table = fj.sweep(MODEL, vary, samples=20_000, seed=3)
    assert table.ok.all() and table.member.tolist() == list(range(20_000))
    extremes = [table[name].idxmax() for name in table.columns[1:8]]
    assert_matches_scipy(table.iloc[[*extremes, *range(0, 20_000, 999)]])


def test_sobol_grids_and_the_presets_own_peak():
    table = fj.sweep(MODEL, {"s0_1": (1, 2)}, samples=2**15, seed=4)
    np.testing.assert_allclose(table.s0_1, 1 + qmc.Sobol(1, rng=4).random(2**15)[:, 0])
    grid = fj.sweep(MODEL, {"s0_1": (0.1, 0.5)}, grid=3)
    assert grid.s0_1.tolist() == pytest.approx([0.1, 0.3, 0.5])
    assert grid.e2_peak[1] == pytest.approx(1.25272, abs=1e-5) and grid.e2_peak_day[
        1
    ] == pytest.approx(5.368, abs=1e-3)
    finals = [f"{kind}_final_{k}" for kind in "xs" for k in (1, 2, 3)]
    assert list(grid) == ["member", "s0_1", "e2_peak", "e2_peak_day", "e2_final", *finals, "ok"]


def test_bad_members_spoil_nothing_and_stiff_ones_are_solved():
    members = pd.DataFrame({name: [MODEL.parameters()[name]] * 6 for name in WIDE})
    members.loc[1:4, "gamma"] = [-1, np.nan, 1e9, 30]
    table = fj.sweep(MODEL, members)
    assert (
        table.ok.tolist() == [True, False, False, False, True, True]
        and table.e2_peak[1:4].isna().all()
    )
    assert_matches_scipy(table[table.ok])


def test_trajectories_in_single_precision(reference):
    table = fj.sweep(MODEL, pd.DataFrame({"alpha": [0.05]}), days=14, step=0.5, float32=True)
    expected = reference("cow419-wave1")
    assert table.e2_peak.dtype == np.float32 and table.attrs["days"] == expected.day.tolist()
    np.testing.assert_allclose(table.e2[0], expected.e2, atol=2e-5)
    np.testing.assert_allclose(table.s_2[0], expected.s_2, atol=2e-4)


@pytest.mark.parametrize(("method", "tolerance"), [("exact", 1e-5), ("muscl", 2e-3)])
def test_density_solvers_are_swept(method, tolerance):
    table = fj.sweep(
        MODEL, pd.DataFrame({"s0_1": [0.3, 0.6, 2.5]}), method=method, cells=300, step=6
    )
    assert table.ok.tolist() == [True, True, False]  # the last has no initial box
    assert_matches_scipy(table[:2], tolerance)
    assert (
        table.density_final_1[1].mean() == pytest.approx(table.x_final_1[1])
        and table.variance_final_2[0] > 0
    )


def test_a_model_without_estradiol(reference):
    with pytest.warns(fj.ModelWarning, match="cumulants"):
        table = fj.sweep(fj.preset("sisyphe-pair-quadratic"), {"k_2": (0.8, 1)}, grid=2, days=6.5)
    assert "e2_peak" not in table and table.x_final_2[0] == pytest.approx(
        reference("sisyphe-pair").x_2.iloc[-1], abs=1e-3
    )


def finished(*processes):
    outputs = [process.communicate(timeout=300) for process in processes]
    assert [process.returncode for process in processes] == [0] * len(processes), outputs
    return outputs


@pytest.fixture(scope="module")
def undisturbed(spawn, tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    finished(spawn(*COMMAND, "--out", folder))
    return fj.read_sweep(folder)


def test_a_killed_sweep_carries_on_and_other_settings_are_refused(
    spawn, undisturbed, tmp_path, cli
):
    process = spawn(*COMMAND, "--out", tmp_path)
    while len(list(tmp_path.glob("members/*.parquet"))) < 2 and process.poll() is None:
        time.sleep(0.002)
    process.kill()
    process.communicate()
    damaged, kept, *_ = sorted(tmp_path.glob("members/*.parquet"))
    with pytest.raises(fj.InputError, match="unfinished"):
        fj.read_sweep(tmp_path)
    damaged.write_bytes(b"PAR1")
    written = kept.stat().st_mtime_ns
    finished(spawn(*COMMAND, "--out", tmp_path))
    pd.testing.assert_frame_equal(fj.read_sweep(tmp_path), undisturbed, check_exact=True)
    assert kept.stat().st_mtime_ns == written and not list(tmp_path.glob("members/.*"))
    status, _, errors = cli(*COMMAND, "--seed", 1, "--out", tmp_path)
    assert status == 2 and "other settings (seed)" in errors


@pytest.mark.parametrize("launcher", ["flags", "slurm"])
def test_two_processes_give_the_one_process_table(spawn, undisturbed, tmp_path, launcher):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"

    def start(k):
        if launcher == "flags":
            return spawn(
                *COMMAND,
                "--out",
                tmp_path,
                "--coordinator",
                address,
                "--processes",
                2,
                "--process-id",
                k,
            )
        slurm = {
            "JOB_ID": "1",
            "STEP_NODELIST": "127.0.0.1",
            "NTASKS": "2",
            "PROCID": str(k),
            "LOCALID": str(k),
        }
        environment = {f"SLURM_{name}": value for name, value in slurm.items()}
        environment |= {"JAX_COORDINATOR_ADDRESS": address, "JAX_COORDINATOR_BIND_ADDRESS": address}
        return spawn(*COMMAND, "--out", tmp_path, "--distributed", **environment)

    outputs = finished(start(0), start(1))
    pd.testing.assert_frame_equal(fj.read_sweep(tmp_path), undisturbed, check_exact=True)
    assert "300,000 members" in outputs[0][0] and "147,456 of 147,456" in outputs[1][1]


def test_several_devices_give_the_same_table(spawn, undisturbed, tmp_path):
    for folder in ("compiled", "loaded"):
        finished(spawn(*COMMAND, "--out", tmp_path / folder, JAX_NUM_CPU_DEVICES="2"))
        pd.testing.assert_frame_equal(
            fj.read_sweep(tmp_path / folder), undisturbed, check_exact=True
        )


def test_the_sweep_the_fit_and_the_finite_volume_step_lower_for_cuda():
    # Equinox's error callbacks cannot be lowered for a device that the host lacks.
    script = Path(__file__).parents[1] / "lower_for_cuda.py"
    output = subprocess.run(
        [sys.executable, script],
        env=os.environ | {"EQX_ON_ERROR": "nan"},
        capture_output=True,
        text=True,
    )
    assert output.stdout.split() == ["cuda"] * 5, output.stderr
