"""tests/data/format-1 holds a simulated subject as format 1 saved it. Never regenerate it."""

from pathlib import Path

import numpy as np

from bids_bayesglm.io.images import read_image
from bids_bayesglm.io.saved import SavedModel
from tests.datasets import find, statmap
from tests.dense import Dense

FOLDER = Path(__file__).parents[1] / "data" / "format-1"


def test_a_model_of_format_1_opens_whole_and_gives_its_maps():
    spde, classical = (SavedModel.open(min(FOLDER.glob(f"*{name}_model.npz"))) for name in ("spde", "classical"))
    weights, reference = np.array([1.0, -1.0]), Dense(spde.support("left").domain, spde.evidence("left"))
    assert spde.conditions == ["A", "B"] and spde.present.all() and spde.fit("left").converged
    means = [reference.contrast(spde.fit("left").theta, weights, run)[0] for run in (0, 1)]
    np.testing.assert_allclose(np.mean(means, axis=0), statmap(FOLDER, "spde", "d", "effect", "")[0], atol=1e-6)
    effects, active = classical.arrays("left", "effects", "active")
    np.testing.assert_allclose(
        effects.mean(axis=0) @ weights, statmap(FOLDER, "classical", "d", "effect", "")[0], atol=1e-6
    )
    assert active.shape == (3, 3, 25)
    assert spde.grid().axis == read_image(find(FOLDER, "spde", "d", "effect", "")).grid.axis
