"""Stored programs and compiler options cost or save time, and change nothing else."""

import shutil
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import oracles
import pytest

import follijax as fj
from follijax.runtime import compiling, store

SCRIPT = "import follijax as fj; print(fj.simulate(fj.preset('bovcycle'), 0.5).E2[0])"


def test_a_stored_program_is_not_used_after_the_source_changed(tmp_path):
    shutil.copytree(Path(fj.__file__).parent, tmp_path / "follijax", ignore=shutil.ignore_patterns("__pycache__"))

    def estradiol():
        return subprocess.check_output([sys.executable, "-B", "-c", SCRIPT], cwd=tmp_path)

    before, constants = estradiol(), tmp_path / "follijax/models/estradiol.py"
    constants.write_text(constants.read_text().replace("1.23", "2.46"))
    assert float(estradiol()) < 0.7 * float(before)


@pytest.mark.parametrize("package", ["jax", "jaxlib", "diffrax", "equinox", "optax"])
def test_a_stored_program_belongs_to_its_versions(package, monkeypatch):
    before, version = store.environment.__wrapped__(), store.metadata.version
    monkeypatch.setattr(store.metadata, "version", lambda name: "99" if name == package else version(name))
    assert store.environment.__wrapped__() != before


def test_a_users_code_is_never_stored(tmp_path, monkeypatch):
    monkeypatch.setenv("FOLLIJAX_CACHE", str(tmp_path))
    fj.simulate(oracles.Given([1.0], 0.3, lambda t, _: (0.0,), lambda t, _: (0.1,)), 1)
    assert not list(tmp_path.rglob("*")) and store.is_built_in(fj.Sisyphe)
    monkeypatch.setattr(fj.Sisyphe, "growth", lambda self, t, state: (0.0,))
    assert not store.is_built_in(fj.Sisyphe)


def test_an_option_that_xla_does_not_know_is_dropped():
    assert compiling.compiled(lambda x: 2 * x, xla_cpu_no_such_option=True)(jnp.ones(())) == 2
