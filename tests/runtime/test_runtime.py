"""Stored programs and compiler options cost or save time, and change nothing else."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import oracles
import pandas as pd
import pytest

import follijax as fj
from follijax.runtime import compiling, installation, store

SCRIPT = "import follijax as fj; print(fj.simulate(fj.preset('cow419-wave1'), 4.0).e2[0])"


@pytest.fixture
def estradiol(tmp_path):
    """Run Python on a copy of the package with a cache of its own, and return the last number that it prints."""
    shutil.copytree(Path(fj.__file__).parent, tmp_path / "follijax", ignore=shutil.ignore_patterns("__pycache__"))

    def run(*arguments):
        environment = os.environ | {"FOLLIJAX_CACHE": str(tmp_path / "cache")}
        return subprocess.check_output([sys.executable, "-B", *arguments], cwd=tmp_path, env=environment, text=True)

    return run


@pytest.mark.parametrize(
    "before",
    [
        "import follijax.models.estradiol as e; e.CLEARANCE *= 2",
        "import pathlib, follijax.models.estradiol; p = pathlib.Path('follijax/models/estradiol.py');"
        "p.write_text(p.read_text().replace('1.23', '2.46'))",
    ],
    ids=["patched", "upgraded"],
)
def test_a_process_whose_code_differs_from_the_files_does_not_poison_the_next(estradiol, before):
    first, second = (float(estradiol("-c", script)) for script in (f"{before};{SCRIPT}", SCRIPT))
    slow, fast = (second, first) if "*=" in before else (first, second)
    assert fast < 0.9 * slow


def test_the_commands_shortcuts_are_not_followed_after_the_source_changed(estradiol, tmp_path):
    def last_level():
        estradiol("-m", "follijax", "simulate", "cow419-wave1", "--no-report")
        return pd.read_csv(tmp_path / "results/trajectory.csv").e2.max()

    before, constants = last_level(), tmp_path / "follijax/models/estradiol.py"
    constants.write_text(constants.read_text().replace("1.23", "2.46"))
    assert last_level() < 0.7 * before


@pytest.mark.parametrize("package", ["jax", "jaxlib", "diffrax", "equinox", "optax"])
def test_a_shortcut_belongs_to_its_versions(package, monkeypatch):
    before, version = installation.digest(), installation.metadata.version
    monkeypatch.setattr(installation.metadata, "version", lambda name: "99" if name == package else version(name))
    assert installation.digest() != before


def test_a_cache_that_cannot_be_written_is_named_once(spawn, tmp_path):
    (tmp_path / "file").touch()
    process = spawn("simulate", "cow419-wave1", "--out", tmp_path / "out", FOLLIJAX_CACHE=str(tmp_path / "file/cache"))
    assert process.communicate()[1].count("cannot be stored") == 1 and process.returncode == 0


def test_a_users_code_is_never_stored(tmp_path, monkeypatch):
    monkeypatch.setenv("FOLLIJAX_CACHE", str(tmp_path))
    fj.simulate(oracles.Given([1.0], 0.3, lambda t, _: (0.0,), lambda t, _: (0.1,)), 1)
    assert not list(tmp_path.rglob("*")) and store.is_built_in(fj.Sisyphe)
    monkeypatch.setattr(fj.Sisyphe, "growth", lambda self, t, state: (0.0,))
    assert not store.is_built_in(fj.Sisyphe)


def test_an_option_that_xla_does_not_know_is_dropped():
    assert compiling.compiled(lambda x: 2 * x, xla_cpu_no_such_option=True)(jnp.ones(())) == 2
