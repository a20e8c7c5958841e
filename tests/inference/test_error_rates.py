"""A short version of benchmarks/validation.py, and the corrections against their definitions."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal, stats

from bids_bayesglm.errors import DataError
from bids_bayesglm.inference import stages
from bids_bayesglm.inference.corrections import Test, corrected_maps
from bids_bayesglm.models.classical import Estimate
from bids_bayesglm.settings import AnalysisSettings, InferenceSettings
from bids_bayesglm.simulation.signals import sheet
from bids_bayesglm.simulation.validation import Background, Planting, simulated_background, trial
from bids_bayesglm.timeseries.design import Contrast
from bids_bayesglm.workflows.participant import background_of
from tests.datasets import Dataset

SETTINGS = AnalysisSettings(inference=InferenceSettings(thresholds=(0.0,), n_draws=200, n_permutations=399))


def outcomes(backgrounds, methods, planting=None):
    return [
        outcome
        for seed, background in enumerate(backgrounds)
        for outcome in trial(
            background, ("block", "event")[seed // 2 % 2], planting, methods, replace(SETTINGS, seed=seed)
        )
    ]


def error_interval(results, method, averaged):
    errors = [bool(each.false_mm.size) for each in results if (each.method, each.averaged) == (method, averaged)]
    return stats.binomtest(sum(errors), len(errors)).proportion_ci(0.99)


@pytest.fixture(scope="module")
def motor(real_data):
    (unit,) = Dataset(real_data / "motor").plan()
    return background_of(unit, SETTINGS.preprocess)


def test_on_real_noise_the_active_maps_hold_where_the_papers_sets_do_not(motor):
    results = outcomes([motor] * 48, ["classical", "calibrated"]) + outcomes([motor] * 8, ["independent"])
    for averaged in (False, True):
        assert error_interval(results, "classical", averaged).low <= 0.05
        assert error_interval(results, "calibrated", averaged).low <= 0.05
    assert error_interval(results, "independent", False).low > 0.2


def test_on_real_noise_calibration_finds_more_than_the_classical_test(motor):
    results = outcomes([motor] * 16, ["classical", "calibrated"], Planting(1.0, 20.0))
    found = {
        method: sum(each.found for each in results if each.method == method) for method in ("classical", "calibrated")
    }
    assert found["calibrated"] > 1.5 * found["classical"] > 0


@pytest.mark.parametrize(("volumes", "repetition_time", "fwhm"), [(110, 2.0, 8.0), (280, 0.72, 0.0)])
def test_the_error_rate_holds_over_two_hemispheres_of_simulated_noise(rng, volumes, repetition_time, fwhm):
    def both():
        left, right = (simulated_background(sheet(14, 3.0), volumes, repetition_time, fwhm, rng) for _ in range(2))
        return Background([*left.meshes, *right.meshes], [*left.structures, *right.structures], left.designs)

    results = outcomes((both() for _ in range(80)), ["calibrated"])
    assert max(error_interval(results, "calibrated", averaged).low for averaged in (False, True)) <= 0.05


@pytest.mark.parametrize("direction", ["positive", "negative", "both"])
def test_bonferroni_and_fdr_follow_their_definitions_over_all_structures(rng, direction):
    effect = rng.standard_normal(300) + np.r_[np.full(30, 5.0), np.full(30, -5.0), np.zeros(240)]
    tests = [Test(Estimate(part, np.ones(part.size), 40.0)) for part in np.split(effect, [45])]
    settings = InferenceSettings((0.0, 1.0), direction=direction)
    signed = {"positive": effect, "negative": -effect, "both": np.abs(effect)}[direction]
    for correction, price in (("bonferroni", None), ("fdr", 1.0), ("fdr-by", np.sum(1 / np.arange(1, 301)))):
        active = np.hstack([maps["active"] for maps in corrected_maps(tests, correction, settings)])
        for row, threshold in enumerate(settings.thresholds):
            p = stats.t.sf(signed - threshold, 40) * (2 if direction == "both" else 1)
            cut = (
                0.05 / 300 if price is None else np.sort(p)[np.sort(p) <= 0.05 * np.arange(1, 301) / 300 / price].max()
            )
            np.testing.assert_array_equal(active[row], p <= cut)


def test_a_permutation_p_value_counts_the_extremes_of_every_structure():
    quiet, loud = np.array([np.zeros(99), np.zeros(99)]), np.array([np.arange(99) / 10, -np.ones(99)])
    tests = [Test(Estimate(np.array([4.95, -4.95]), np.ones(2), 1e9), null[:, None]) for null in (quiet, loud)]
    expected = {"positive": [0.5, 1.0], "negative": [1.0, 0.01], "both": [0.5, 0.5]}
    for direction, p in expected.items():
        maps = corrected_maps(tests, "permutation", InferenceSettings((0.0,), direction=direction))
        np.testing.assert_allclose(maps[0]["pcorrected"][0], p)


def with_condition(background, column, keep=None):
    designs = [
        replace(each, conditions=column[:, None], condition_names=("A",), keep=each.keep if keep is None else keep)
        for each in background.designs
    ]
    return background.structures[0], designs, [Contrast("A", np.ones(1))]


def test_a_condition_that_rests_on_one_volume_holds_the_error_rate(rng):
    errors = 0
    for seed in range(60):
        prepared, designs, contrasts = with_condition(
            simulated_background(sheet(10, 3.0), 100, 2.0, 0.0, rng, 1), np.r_[np.zeros(98), 0.1, 1]
        )
        (test,) = stages.classical_tests(
            stages.prewhiten(prepared, designs, SETTINGS.noise, seed), contrasts, 399, seed
        ).tests.values()
        errors += corrected_maps([test], "permutation", SETTINGS.inference)[0]["active"].any()
    assert stats.binomtest(int(errors), 60).proportion_ci(0.99).low <= 0.05


def test_too_few_effective_degrees_of_freedom_are_an_error(rng):
    prepared, designs, contrasts = with_condition(
        simulated_background(sheet(6, 3.0), 100, 2.0, 0.0, rng, 1), np.sin(np.arange(100) / 3)
    )
    whitened = stages.prewhiten(prepared, designs, SETTINGS.noise, 0)
    (fit,) = whitened.fits
    uncertain = replace(fit, process=replace(fit.process, shared_error=0.1 * np.eye(6)))
    with pytest.raises(DataError, match="effective degrees of freedom.*--ar-order"):
        stages.classical_tests(replace(whitened, fits=[uncertain]), contrasts, 99, 0)


def test_low_pass_filtered_data_get_a_warning(rng, caplog):
    prepared, designs, _ = with_condition(
        simulated_background(sheet(8, 3.0), 150, 2.0, 0.0, rng, 1), np.sin(np.arange(150) / 3)
    )
    stages.prewhiten(prepared, designs, SETTINGS.noise, 0)
    assert not caplog.text
    filtered = signal.sosfiltfilt(signal.butter(5, 0.1, fs=0.5, output="sos"), prepared.series[0]).astype(np.float32)
    stages.prewhiten(replace(prepared, series=[filtered]), designs, SETTINGS.noise, 0)
    assert "low-pass" in caplog.text
