"""The statistics behind a fit's rating and warnings."""

import numpy as np
import pytest
from scipy import signal

from follijax.fitting.correlation import about_correlation
from follijax.fitting.estimates import Score
from follijax.fitting.verdict import _Misses, _runs_z


def test_the_runs_of_pure_noise_have_a_standard_normal_score():
    days = np.arange(40.0)
    noises = np.random.default_rng(0).standard_normal((2000, len(days)))
    scores = [_runs_z([_Misses(days, noise, noise, np.ones(len(days)))]) for noise in noises]
    assert (np.mean(scores), np.std(scores)) == pytest.approx((0, 1), abs=0.06)


def test_the_stated_factor_is_that_of_the_mean_of_correlated_noise():
    white = np.random.default_rng(0).standard_normal((400, 500))
    curves = signal.lfilter([1], [1, -0.6], white)
    (warning,) = about_correlation("y", list(curves), parameters=0)
    naive_error = curves.std() / np.sqrt(curves.shape[1])
    assert curves.mean(axis=1).std() / naive_error == pytest.approx(2.0, rel=0.1)
    assert "up to 2.0" in warning


def test_the_rmsd_counts_a_constant_offset():
    measured = np.arange(5.0)
    assert Score.of(measured + 2, measured) == pytest.approx((2, 1, 5))
