"""tests/data/format-N holds a simulated subject as format N saved it. Never regenerate one."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from bids_bayesglm.cli.main import main
from bids_bayesglm.files.images import read_image
from bids_bayesglm.files.saved import SavedModel
from tests.datasets import FEW_DRAWS, find, statmap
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


@pytest.mark.parametrize(("kind", "structures"), [("cifti", ["left", "thalamus_left"]), ("nifti", ["volume"])])
def test_a_model_of_format_2_opens_whole_and_gives_its_maps(kind, structures):
    folder, weights = FOLDER.with_name("format-2") / kind, np.array([1.0, -1.0])
    spde, classical = (SavedModel.open(min(folder.glob(f"*{name}_model.npz"))) for name in ("spde", "classical"))
    images = [read_image(find(folder, name, "d", "effect", "", "*nii*")) for name in ("spde", "classical")]
    assert list(spde.metadata["Structures"]) == structures and spde.grid().sizes == images[0].grid.sizes
    for name in structures:
        support, (effects,) = spde.support(name), classical.arrays(name, "effects")
        reference = Dense(support.domain, spde.evidence(name))
        mean = np.mean([reference.contrast(spde.fit(name).theta, weights, run)[0] for run in (0, 1)], axis=0)
        for image, expected in zip(images, (mean[support.mask], effects.mean(axis=0) @ weights), strict=True):
            np.testing.assert_allclose(image.on_mesh(name)[:, 0], expected, atol=1e-6)
        rebuilt = support.geometry.domain()
        np.testing.assert_allclose(rebuilt.mass[: support.cells.size], support.domain.mass[support.mask], rtol=1e-5)


def test_models_of_format_1_make_a_group_and_its_page(dataset):
    for subject in ("sub-01", "sub-02", "sub-03"):
        (folder := dataset.output / subject / "func").mkdir(parents=True)
        for path in FOLDER.glob("*.npz"):
            shutil.copy(path, folder / path.name.replace("sub-01", subject))
    flags = ("--group-method", "joint", "--regressor-scaling", "peak")
    assert main(dataset.arguments(*FEW_DRAWS, *flags, level="group")) == 0
    group_effect = statmap(dataset.output / "group", "joint", "d", "effect", "")
    np.testing.assert_allclose(group_effect, statmap(FOLDER, "spde", "d", "effect", ""), atol=1e-4)
    assert (dataset.output / "group.html").exists()


def test_a_model_of_format_3_opens_whole_and_gives_its_maps():
    folder, weights = FOLDER.with_name("format-3"), np.array([1.0, -1.0])
    spde, classical = (SavedModel.open(min(folder.glob(f"*{name}_model.npz"))) for name in ("spde", "classical"))
    effect, variance = (read_image(find(folder, "classical", "d", name, "")) for name in ("effect", "variance"))
    assert spde.is_minimal and spde.grid().sizes == effect.grid.sizes == {"left": 25, "thalamus_left": 12}
    for name, size in effect.grid.sizes.items():
        effects, covariances = zip(*spde.unsmoothed_estimates(name, classical), strict=True)
        (dofs,) = spde.arrays(name, "run_dof")
        np.testing.assert_allclose(np.mean(effects, axis=0) @ weights, effect.on_mesh(name)[:, 0], atol=1e-6)
        variances = np.array(covariances) @ weights @ weights * (1 - 2 / dofs[:, None])
        np.testing.assert_allclose(variances.sum(axis=0) / 4, variance.on_mesh(name)[:, 0], rtol=1e-5)
        assert classical.support(name).geometry.size == size and spde.arrays(name, "active")[0].shape == (3, 3, size)


# Copies of one subject do not vary, which the two-level model cannot describe.
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_models_of_format_3_make_a_group_and_its_page_and_copies_are_named(dataset, caplog):
    folder = FOLDER.with_name("format-3")
    for subject in ("sub-01", "sub-02", "sub-03"):
        (target := dataset.output / subject / "func").mkdir(parents=True)
        for path in folder.glob("*.npz"):
            shutil.copy(path, target / path.name.replace("sub-01", subject))
    assert (
        main(dataset.arguments(*FEW_DRAWS, "--contrast", "d=A - B", "--regressor-scaling", "peak", level="group")) == 0
    )
    assert "copies of one another: 'sub-01', 'sub-02', 'sub-03'." in caplog.text
    group_effect = statmap(dataset.output / "group", "classical", "d", "effect", "")
    np.testing.assert_allclose(group_effect, statmap(folder, "classical", "d", "effect", ""), atol=1e-5)
    page = (dataset.output / "group.html").read_text()
    assert "left out of the report" not in page
    assert "data:image" in page and "motion and noise are not shown" in page
