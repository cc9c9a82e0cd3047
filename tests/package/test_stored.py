"""What earlier releases stored opens whole.

The samples, of simulated cows, must never be edited.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import oracles
import pytest

import follijax as fj

STORED = Path(__file__).parents[1] / "stored"


def assert_kept(before, after):
    """A later format may add keys, and changes nothing else."""
    for key, value in before.items():
        if isinstance(value, dict):
            assert_kept(value, after[key])
        elif key != "format":
            assert after[key] == value


@pytest.mark.parametrize("name", ["fit-format-1-profile.json", "fit-format-1-bootstrap.json"])
def test_a_fit_of_format_1(name, tmp_path):
    result = fj.load_fit(STORED / name)
    errors = oracles.residuals(result.parameters, result.cow, result.start_day)
    assert oracles.rmsd(errors["estradiol"]) == pytest.approx(result.estradiol.rmsd, abs=1e-7)
    fj.save_fit(result, tmp_path / name)
    before, after = (json.loads((folder / name).read_text()) for folder in (STORED, tmp_path))
    assert_kept(before, after)


def test_a_fit_of_format_2_and_a_population_of_format_1(tmp_path):
    result = fj.load_fit(STORED / "fit-format-2.json")
    assert result.cow.group == "Control" and result.rating("size") == "good"
    rmsd = fj.Objective(result.cow, result.model).scores(result.model)["size"].rmsd
    assert rmsd == pytest.approx(result.size.rmsd, abs=1e-6)
    fj.save_fit(result, tmp_path / "fit-format-2.json")
    fj.save_pool(
        fj.load_pool(STORED / "population-format-1.json"), tmp_path / "population-format-1.json"
    )
    for path in tmp_path.iterdir():
        assert_kept(
            *(json.loads(own.read_text(encoding="utf-8")) for own in (STORED / path.name, path))
        )


def test_a_fit_of_format_3_and_a_population_of_format_2(tmp_path):
    result, pooled = (
        fj.load_fit(STORED / "fit-format-3.json"),
        fj.load_pool(STORED / "population-format-2.json"),
    )
    assert result.noise["estradiol"].kind == "combined" and result.settings.priors == {
        "xi": ["lognormal", 16, 0.2]
    }
    assert result.cow.covariates == {"parity": 2} and len(result.cow.outside["progesterone"]) == 1
    assert (
        pooled.correlations and "REML" in pooled.method[0] and "factor" in set(pooled.table().term)
    )
    fj.save_fit(result, tmp_path / "fit-format-3.json")
    fj.save_pool(pooled, tmp_path / "population-format-2.json")
    for path in tmp_path.iterdir():
        assert_kept(
            *(json.loads(own.read_text(encoding="utf-8")) for own in (STORED / path.name, path))
        )


def test_a_fit_of_the_closed_cycle_keeps_the_equations_that_it_was_made_with():
    result = fj.load_fit(STORED / "fit-format-3-closed-cycle.json")
    samples = result.cow.series["progesterone"]
    wave = fj.simulate(result.model, [sample.day for sample in samples])
    residuals = wave.outputs["progesterone"] - np.array([sample.value for sample in samples])
    assert oracles.rmsd(residuals) == pytest.approx(result.scores["progesterone"].rmsd, abs=1e-5)
    residuals = [
        float(wave.x[int(row.day) - 1, result.follicles.index(row.follicle)]) - row.value
        for row in result.cow.measurements
    ]
    assert oracles.rmsd(np.array(residuals)) == pytest.approx(result.size.rmsd, abs=1e-5)


@pytest.mark.parametrize("folder", ["sweep-format-1", "sweep-format-2"])
def test_a_sweep(folder, tmp_path):
    table, model = fj.read_sweep(STORED / folder), fj.preset("cow419-wave1")
    assert table.ok.tolist() == [True, True, False] and table.attrs["days"] == [0, 4, 8, 12]
    expected = oracles.solve(
        model.parameters() | {"s0_1": table.s0_1[1]}, np.array(table.attrs["days"])
    )[2]
    np.testing.assert_allclose(table.e2[1], expected, atol=1e-5)
    shutil.copytree(STORED / folder, tmp_path / "copy")
    assert fj.write_sweep(tmp_path / "copy", model, {"s0_1": (0.1, 3.1)}, grid=3, step=4) == 1
