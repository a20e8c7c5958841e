"""The pages as Chromium shows them."""

import io
import json
import shutil

import nibabel as nib
import numpy as np
import pytest
from PIL import Image
from scipy import stats

from bids_bayesglm.cli.main import main
from bids_bayesglm.files.images import read_image
from bids_bayesglm.files.surfaces import read_surface
from bids_bayesglm.reports.pages import write_page
from bids_bayesglm.spatial.lattice import Lattice
from tests.datasets import FEW_DRAWS, edit_series, edit_table, find, load, simulate, simulate_on, statmap, table
from tests.reports.viewers import Viewer, rounded

TOPICS = [
    "Design and collinearity",
    "The haemodynamic response (HRF) and its timing",
    "Motion and censoring",
    "Noise",
    "The saved stationary fit",
]
NAMES = {"A": "<img src=x onerror=alert(1)>", "B": "=2+5 $\\frac$"}


def run(root, output, level, *flags):
    assert main([str(each) for each in (root, output, level, *FEW_DRAWS, *flags)]) == 0
    return output


def texts(within, selector):
    return within.locator(selector).all_inner_texts()


def contrast(page, name):
    return page.locator(".contrast").nth([each.split(" ")[0] for each in texts(page, ".contrast h3")].index(name))


def activation(block, figure="active"):
    """Where a panel's first picture is red, as rows and columns in shares of its size."""
    picture = block.locator(f"[data-figure={figure}] img").first
    pixels = np.asarray(Image.open(io.BytesIO(picture.screenshot())).convert("RGB"), int)
    return np.argwhere(pixels[..., 0] - pixels[..., 2] > 60) / pixels.shape[:2]


def test_the_motor_page(real_data, tmp_path, show):
    flags = "--contrast", "hand=RHand - LHand", "--conditions", "RFoot", "--ar-order", "3"
    output = run(real_data / "motor", tmp_path / "out", "participant", *flags)
    page = show(output / "sub-01.html")
    assert texts(page, "h3")[1:6] == TOPICS and texts(page, "h2")[0] == "Summary"
    assert page.locator("#summary > div").first.get_attribute("id") == "warnings"
    assert "confounds" in page.inner_text("#warnings")
    hand, foot = contrast(page, "hand"), contrast(page, "RFoot")
    captions = [text.partition(" Outlined: ")[0] for text in texts(hand.locator(".panel").first, "figcaption")]
    assert captions == ["Bayesian (adaptive prior)", "Classical"]
    assert texts(page, "#summary th") == ["Contrast", "Multiscale permutation test", "Classical"]
    assert hand.locator(".scale:visible").count() == 1
    # The hand lies high on the lateral view, which is the left one, and the foot reaches the medial view.
    row, column = np.median(activation(hand), axis=0)
    assert row < 0.45 and column < 0.5 and np.mean(activation(foot)[:, 1] > 0.5) > 0.3
    header, first = (texts(hand.locator("table.clusters").first.locator("tr").nth(n), "th, td") for n in (0, 1))
    cluster = dict(zip(header, first, strict=True))
    assert np.linalg.norm(np.array([cluster[axis] for axis in "xyz"], float) - [-35, -25, 53]) < 12
    methods = page.inner_text(".methods")
    assert "AR(3)" in methods and "100 posterior draws" in methods and "Ising" not in methods
    assert "Mejia et al. 2020" in page.inner_text("#references") and "Risk" not in page.inner_text("#references")
    assert page.locator("#summary > *").nth(1).get_attribute("id") == "lead" and "hand" in page.inner_text("#lead")
    summary = page.inner_text("#summary")
    assert str(real_data) not in summary and str(output) not in summary
    assert texts(page, "#warnings li")[0].startswith("derivatives/fmriprep-cifti/sub-01/func/")

    viewer = Viewer(show(output / page.get_attribute("#files .button", "href")))
    # The red patch of the lateral view is the hand area, and not whatever lies behind it.
    read = viewer.click("left", *np.median(viewer.red("left"), axis=0))
    assert np.linalg.norm(read.place - [-35, -25, 53]) < 12
    effect, variance = (
        read_image(find(output, "spde", "hand", name, "task-motor_space*")).on_mesh("left")[int(read["Vertex"]), 0]
        for name in ("effect", "variance")
    )
    assert read.number("effect") == rounded(effect)
    assert read.interval() == pytest.approx(stats.norm.interval(0.95, effect, variance**0.5), abs=0.01)


def test_pages_at_32k_put_each_hemisphere_on_its_side(real_data, tmp_path, show, monkeypatch):
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(shutil.copytree(real_data / "templateflow", tmp_path / "templates")))
    surfaces = sorted((tmp_path / "templates").rglob("*32k_hemi-?_midthickness.surf.gii"))
    meshes = {name: mesh for mesh, name in (read_surface(path) for path in surfaces)}
    settings = {"subjects": 3, "runs": 1, "volumes": 50, "conditions": ("A",), "amplitude": 0.0, "subject_sd": 0.0}
    dataset = simulate_on(tmp_path / "bids", meshes, format="cifti", displacement=0.0, **settings)
    # Only the right frontal pole is active.
    region = np.r_[np.zeros(32492), meshes["right"].vertices[:, 1] > 45]
    regressor = dataset.design("--confounds", "none", "--ar-order", "0").conditions[:, 0]
    for path in dataset.root.rglob("*dtseries.nii"):
        image = nib.load(path, mmap=False)
        data = image.get_fdata(dtype=np.float32) + np.outer(50 * regressor, region).astype(np.float32)
        nib.save(nib.Cifti2Image(data, image.header, image.nifti_header), path)
    flags = "--estimator", "classical", "--ar-order", "0", "--confounds", "none", "--correction", "bonferroni"
    run(dataset.root, dataset.output, "participant", *flags)
    run(dataset.root, dataset.output, "group", "--group-method", "classical")
    for name, figure in (("sub-01.html", "active"), ("group.html", "transparent")):
        rows, columns = activation(contrast(show(dataset.output / name), "A"), figure).T
        # Right is on the right. Its front is at the right of the lateral view, above, and at the left of the medial.
        assert np.mean(columns > 0.5) > 0.9
        assert np.median(columns[rows < 0.5]) > 0.85 and np.median(columns[rows > 0.5]) < 0.65
        assert (dataset.output / name).stat().st_size < 2_000_000


@pytest.fixture(scope="module")
def named(tmp_path_factory):
    dataset = simulate(tmp_path_factory.mktemp("named") / "bids", 9, subjects=6, amplitude=3.0)
    for path in dataset.root.glob("sub-*/func/*events.tsv"):
        edit_table(path, lambda events: events.replace({"trial_type": NAMES}))
    edit_series(dataset.bold(), lambda data: data * (np.arange(81) > 0)[:, None])
    run(dataset.root, dataset.output, "participant", "--fd-thresh", "0.25")
    methods = "joint", "two-level", "classical", "stmm"
    run(dataset.root, dataset.output, "group", "--group-method", *methods, "--group-formula", "1 + center(age)")
    return dataset


def test_names_stay_text_on_pages_and_in_spreadsheets(named, show):
    for name in ("sub-01.html", "group.html"):
        page = show(named.output / name)
        assert all(any(title.startswith(each) for title in texts(page, ".contrast h3")) for each in NAMES.values())
    tables = list(named.output.rglob("*.tsv"))
    assert {path.stem.rpartition("_")[2] for path in tables} == {"design", "clusters", "peaks", "reliability"}
    cells = {cell for path in tables for line in path.read_text().splitlines() for cell in line.split("\t")}
    assert "'" + NAMES["B"] in cells and not [cell for cell in cells if cell.lstrip('"').startswith("=")]


def test_the_group_page_has_every_method_and_the_reliability(named, show):
    page = show(named.output / "group.html")
    assert len(texts(page.locator(".contrast .panel").first, "figcaption")) == 4
    assert sum(": center(age)" in title for title in texts(page, ".contrast h3")) == 2
    i2c2 = table(min(named.output.rglob("*summary_reliability.tsv"))).query("measure == 'i2c2'").iloc[0]
    shown = texts(page.locator("tr", has_text="Weighted I2C2").first, "td")
    assert [float(each) for each in shown[-2:]] == pytest.approx([i2c2.spde, i2c2.classical], rel=0.01)
    for link in page.locator("a:not([href^='#'])").evaluate_all("all => all.map(each => each.getAttribute('href'))"):
        assert (named.output / link).exists()


def test_the_group_viewer_has_every_method_and_each_terms_interval(named, show):
    viewer = Viewer(show(named.output / "group_viewer.html"))
    viewer.choose(exhibit=next(name for name in viewer.options("exhibit") if name.startswith(f"{NAMES['A']}: center")))
    assert len(viewer.options("method")) >= 3
    read = viewer.click("left", 0.45, 0.55)
    maps = {
        name: load(next(named.output.glob(f"group/*classical_contrast-img*term-age_stat-{name}_statmap.func.gii")))
        for name in ("effect", "variance")
    }
    effect, variance = (float(own[0, int(read["Vertex"])]) for own in maps.values())
    assert read.number("effect", "Classical") == rounded(effect) and read.number("count", "Classical") == 6
    # Six subjects and two columns.
    assert read.interval("Classical") == pytest.approx(
        stats.t.interval(0.95, 4, effect, variance**0.5), abs=0.02 * variance**0.5
    )
    surfaces = [read_surface(path)[0].vertices for path in named.root.rglob("*midthickness.surf.gii")]
    assert read.place == pytest.approx(np.mean(surfaces, axis=0)[int(read["Vertex"])], abs=0.051)
    viewer.choose(section=viewer.options("section")[-1])
    assert viewer.options("statistic") == ["icc"]


def test_the_report_and_the_viewer_count_the_claims_that_the_files_hold(named, show):
    active, width, negligible = (
        load(next(named.output.glob(f"group/*twolevel_contrast-img*Alert1_stat-{name}_statmap.func.gii")))
        for name in ("active", "width", "negligible")
    )
    is_active = active[0] == 1
    small = negligible[1] == 1
    undecided = (active[0] == 0) & ~small
    states = [(width[0] == 0) & ~small, (width[0] > 0) & ~small, is_active & small, small & ~is_active, undecided]
    expected = [str(state.sum()) for state in states]
    block = show(named.output / "group.html").locator(".contrast", has_text=NAMES["A"]).first
    assert texts(block, "table.claims td:nth-child(2)")[:5] == expected
    peak = table(next(named.output.glob("group/*twolevel_contrast-img*Alert1_peaks.tsv"))).iloc[0]
    assert f"{peak.lower:g} to {peak.upper:g}" in texts(block.locator("table.peaks").first, "td")

    viewer = Viewer(show(named.output / "group_viewer.html"))
    viewer.choose(exhibit=next(name for name in viewer.options("exhibit") if name.startswith(NAMES["A"])))
    viewer.choose(statistic="width")
    assert viewer.page.inner_text("#count") == f"{is_active.sum()} of {np.isfinite(active[0]).sum()} vertices shown"
    viewer.choose(statistic="negligible")
    assert viewer.options("level") == ["effect within ±0.5", "effect within ±1"] and viewer.shown == small.sum()
    viewer.choose(view="What the test claims")
    assert [text.rpartition(": ")[2] for text in texts(viewer.page, "#swatches > span")] == expected


def test_censoring_is_counted_as_in_the_design(named, show):
    censored = json.loads(min(named.output.glob("sub-01/func/*design.json")).read_text())["CensoredVolumes"]
    assert censored and f"{len(censored)} of 80" in texts(show(named.output / "sub-01.html"), "td")


@pytest.mark.parametrize("flip", [1, -1])
def test_slices_have_left_on_the_left(tmp_path, show, flip):
    affine = np.array([[4.0 * flip, 0, 0, -14 * flip], [0, 4, 0, 0], [0, 0, 4, 0], [0, 0, 0, 1]])
    lattice = Lattice.of(np.ones((8, 6, 1), bool), affine)
    dataset = simulate_on(tmp_path / "bids", {"volume": lattice}, subjects=1, runs=1, format="nifti", amplitude=0.0)
    image, left = nib.load(path := dataset.file("*preproc_bold.nii.gz")), (lattice.vertices[:, 0] < -4).reshape(6, 8).T
    data = image.get_fdata() + 50 * left[..., None, None] * dataset.design().conditions[:, 0]
    nib.save(nib.Nifti1Image(data, affine, image.header), path)
    output = run(dataset.root, dataset.output, "participant", "--estimator", "ising")
    page = show(output / "sub-01.html")
    assert np.quantile(activation(contrast(page, "A"))[:, 1], 0.8) < 0.5
    assert "not a family-wise error rate" in page.inner_text(".methods")
    count = np.nansum(statmap(output, "ising", "A", "active", "task-sim_space*", "nii.gz"))
    assert texts(page.locator("#summary table tr").nth(1), "td")[:2] == ["A", f"{count:.0f}"]


def test_a_deleted_map_costs_only_its_section(named, tmp_path, show):
    output = shutil.copytree(named.output, tmp_path / "out")
    for path in output.glob("group/*stat-icc*.gii"):
        path.unlink()
    page = show(write_page(output, "group"))
    assert "cannot be shown" in page.inner_text("#warnings") and page.locator(".contrast").count() == 4


def test_methods_from_different_commands_are_shown_apart(named, tmp_path, show):
    output = shutil.copytree(named.output, tmp_path / "out")
    page = show(run(named.root, output, "group", "--group-method", "classical", "--thresholds", "1") / "group.html")
    assert "are shown apart: twolevel, stmm, joint; classical" in page.inner_text("#warnings")
    assert "with only an intercept." in (text := texts(page, ".methods")[0]) and "intercept and center(age)" in text
