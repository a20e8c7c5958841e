import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats

from bids_bayesglm.inference.excursions import ExcursionCounter, Marginals
from bids_bayesglm.inference.sampling import allocate
from bids_bayesglm.linalg.cholesky import Analysis
from bids_bayesglm.settings import InferenceSettings

DIRECTIONS = {">": "positive", "<": "negative", "!=": "both"}


def test_excursion_functions_match_the_r_package(real_data, rng):
    reference = np.load(real_data / "excursions_reference.npz")
    precision = sparse.csr_array((reference["Q_val"], (reference["Q_row"], reference["Q_col"])))
    factor, sites = Analysis(precision).panels(precision), np.arange(1284)
    variances = factor.inverse_at(sites, sites)
    np.testing.assert_allclose(variances, reference["var"], rtol=1e-6)
    draws = factor.colour(rng.standard_normal((1284, 20000)))
    for task, level, kind in np.ndindex(2, 2, 3):
        own = slice(642 * task, 642 * (task + 1))
        # R's level is one value on either side; here that is a threshold of 0 around it.
        marginals = Marginals(np.ones(1), reference["mu"][None, own] - reference["u"][level], variances[None, own])
        counter = ExcursionCounter(marginals, InferenceSettings((0.0,), direction=DIRECTIONS[reference["types"][kind]]))
        counter.add(marginals.mean, draws[own])
        maps = counter.maps(marginals)
        np.testing.assert_allclose(maps["prob"][0], reference["rho"][task, level, kind], atol=1e-6)
        np.testing.assert_allclose(maps["excursion"][0], reference["F"][task, level, kind], atol=0.02)


@pytest.mark.parametrize("direction", DIRECTIONS.values())
def test_independent_locations_multiply_their_probabilities(rng, direction):
    mean = np.linspace(-5, 5, 24)
    marginals = Marginals(np.ones(1), mean[None], np.ones((1, 24)))
    counter = ExcursionCounter(marginals, InferenceSettings((0.0, 1.5), direction=direction))
    for _ in range(4):
        counter.add(mean, rng.standard_normal((24, 10000)))
    maps, signed = counter.maps(marginals), {"positive": mean, "negative": -mean, "both": np.abs(mean)}[direction]
    for row, threshold in enumerate((0.0, 1.5)):
        probability = stats.norm.cdf(signed - threshold)
        np.testing.assert_allclose(maps["prob"][row], probability, atol=1e-12)
        np.testing.assert_allclose(
            np.sort(maps["excursion"][row])[::-1], np.cumprod(np.sort(probability)[::-1]), atol=0.01
        )
    np.testing.assert_array_equal(maps["excursionset"], maps["excursion"] >= 0.95)


@given(weights=st.lists(st.floats(1e-6, 1), min_size=1, max_size=30), count=st.integers(1, 3000))
def test_draws_are_shared_out_in_proportion(weights, count):
    weights = np.array(weights) / sum(weights)
    counts = allocate(weights, count)
    assert counts.sum() == count and np.abs(counts - count * weights).max() <= 1 + 1e-6
