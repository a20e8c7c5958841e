import json
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bids_bayesglm.files.saved import FORMAT_VERSION, SavedModel
from bids_bayesglm.timeseries.hrf import Events, convolve
from tests.datasets import Dataset, edit_series, edit_table, load, sidecar, simulate, statmap, table

CLAIMS = {"twolevel": {"width", "negligible", "detectable", "g"}, "classical": {"negligible", "detectable", "g"}}
MAPS = {
    "joint": {"effect", "variance", "prob", "excursion", "excursionset"},
    "twolevel": {"effect", "variance", "prob", "excursion", "excursionset", "pcorrected", "active"},
    "classical": {"effect", "variance", "t", "z", "p", "pcorrected", "active"},
}


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """Eight subjects. sub-02 lacks ten vertices and sub-03 lacks B. The time series are then deleted."""
    dataset = simulate(tmp_path_factory.mktemp("group") / "bids", subjects=8, runs=1, noise_sd=1.5)
    edit_series(dataset.file("sub-02*bold.func.gii"), lambda data: data * (np.arange(144) >= 10)[:, None])
    edit_table(dataset.file("sub-03*events.tsv"), lambda events: events[events.trial_type == "A"])
    dataset.run("--prior", "stationary")  # The joint model pools these posteriors.
    shutil.copytree(dataset.root, dataset.root.with_name("whole"))
    shutil.rmtree(dataset.fmriprep)
    return dataset


@pytest.fixture
def cohort(fitted, tmp_path):
    shutil.copytree(fitted.output, tmp_path / "out", ignore=shutil.ignore_patterns("*statmap*", "group"))
    return fitted.copy(tmp_path / "bids")


@pytest.fixture(scope="module")
def results(fitted):
    return fitted.run("--contrast", "d=A - B", level="group") / "group"


def test_different_subjects_are_not_taken_for_copies(fitted, results):
    logs = "".join(path.read_text() for path in fitted.output.glob("logs/*.log"))
    assert "group level" in logs and "copies of one another" not in logs


def subject_maps(fitted, method, label, statistic):
    return np.array(
        [
            load(path)
            for path in sorted(
                fitted.output.glob(f"sub-*/func/*sim_hemi*desc-{method}_contrast-{label}_stat-{statistic}_*.gii")
            )
        ]
    )


def refused(cohort, capsys, status, *flags):
    assert cohort.status(*flags, level="group") == status
    assert not (cohort.output / "group").exists()
    return capsys.readouterr().err.partition("error: ")[2]


def test_every_method_writes_its_maps(results):
    expected = {
        f"task-sim_hemi-L_space-custom_desc-{method}_contrast-{label}_stat-{statistic}_statmap.func.gii"
        for method, statistics in MAPS.items()
        for label in "ABd"
        for statistic in statistics
        | CLAIMS.get(method, set())
        | {"count"}
        | ({"prevalence"} if label != "d" else set())
    }
    assert {path.name for path in results.glob("*.gii")} == expected
    assert "nothing about a population" in sidecar(results, "joint", "A", "excursionset")["Scope"]


def test_the_classical_maps_are_scipys_test_of_the_participants_maps(fitted, results):
    for label in "AB":
        expected = stats.ttest_1samp(
            subject_maps(fitted, "classical", label, "effect")[:, 0], 0, nan_policy="omit", alternative="greater"
        )
        np.testing.assert_allclose(
            statmap(results, "classical", label, "t")[0], expected.statistic, rtol=1e-4, atol=1e-5
        )
        np.testing.assert_allclose(statmap(results, "classical", label, "p")[0], expected.pvalue, rtol=1e-4)


def test_counts_and_prevalence_follow_each_subjects_data(fitted, results):
    for label, count in (("A", 8), ("B", 7), ("d", 7)):
        np.testing.assert_array_equal(statmap(results, "joint", label, "count")[0], count - (np.arange(144) < 10))
    assert "sub-03" not in sidecar(results, "twolevel", "B", "effect")["Subjects"]
    for method, source in (("twolevel", "spde"), ("classical", "classical")):
        expected = np.nanmean(subject_maps(fitted, source, "A", "active"), axis=0)
        assert expected.max() > 0
        np.testing.assert_allclose(statmap(results, method, "A", "prevalence"), expected, atol=1e-6)


def test_the_bayesian_maps_agree_with_the_participants_and_the_truth(fitted, results):
    truth = load(fitted.file("task-sim_hemi-L*truth*"))[0]
    own = np.nanmean(subject_maps(fitted, "spde", "A", "effect"), axis=0)
    assert np.corrcoef(statmap(results, "joint", "A", "effect")[0], own[0])[0, 1] > 0.98
    errors = {method: np.mean((statmap(results, method, "A", "effect")[0] - truth) ** 2) for method in MAPS}
    assert errors["twolevel"] < errors["classical"]
    assert (
        statmap(results, "twolevel", "A", "active")[0, truth > 0].sum()
        > statmap(results, "classical", "A", "active")[0, truth > 0].sum()
    )


def test_only_the_two_level_model_follows_the_prior(cohort, results):
    folder = cohort.run("--prior", "stationary", "--group-method", "two-level", level="group") / "group"
    priors = [sidecar(each, "twolevel", "A", "active")["Prior"] for each in (results, folder)]
    assert priors == ["adaptive", "stationary"] and sidecar(results, "joint", "A", "effect")["Prior"] == "stationary"
    assert 0.9 < np.corrcoef(*(statmap(each, "twolevel", "A", "effect") for each in (results, folder)))[0, 1] < 0.9999


def test_a_formula_gives_maps_for_each_term(fitted, cohort):
    folder = cohort.run("--group-formula", "1 + group * center(age)", level="group") / "group"
    people = table(cohort.root / "participants.tsv")
    patient, age = (people.group == "patient") * 1.0, people.age - people.age.mean()
    expected = np.linalg.lstsq(
        np.column_stack([np.ones(8), patient, age, patient * age]),
        subject_maps(fitted, "classical", "A", "effect")[:, 0, 10:],
    )[0]
    for label, values in zip(
        ("A", "A_term-groupPatient", "A_term-age", "A_term-groupPatientAge"), expected, strict=True
    ):
        np.testing.assert_allclose(statmap(folder, "classical", label, "effect")[0, 10:], values, atol=1e-5)
        assert all(np.isfinite(statmap(folder, method, label, "effect")).all() for method in MAPS)


def test_importance_sampling_reports_its_effective_size(cohort, results):
    folder = cohort.run("--hyperparameters", "integrate", "--group-method", "joint", level="group") / "group"
    left = json.loads(min(folder.glob("*_model.json")).read_text())["Structures"]["left"]
    assert 1 < left["EffectiveSampleSize"] < left["IntegrationPoints"]
    assert np.corrcoef(statmap(folder, "joint", "A", "effect"), statmap(results, "joint", "A", "effect"))[0, 1] > 0.98


def test_sessions_get_a_result_each_and_a_paired_difference(tmp_path):
    dataset = simulate(
        tmp_path / "bids", 7, ("left", "right"), subjects=4, sessions=2, runs=1, format="cifti", conditions=("A",)
    )
    shutil.rmtree(dataset.fmriprep / "sub-04" / "ses-02")
    dataset.run()
    folder = (
        dataset.run("--session-contrast", "change=`02` - `01`", "--correction", "bonferroni", level="group") / "group"
    )
    assert [statmap(folder, "joint", "A", "count", f"ses-{name}_*").max() for name in ("01", "02", "change")] == [
        4,
        3,
        3,
    ]
    before, after = (
        [
            statmap(dataset.output / f"sub-0{n}", "classical", "A", "effect", f"ses-0{session}_task-sim_space*")[0]
            for n in (1, 2, 3)
        ]
        for session in (1, 2)
    )
    np.testing.assert_allclose(
        statmap(folder, "classical", "A", "t", "ses-change_*")[0],
        stats.ttest_rel(after, before).statistic,
        rtol=1e-3,
        atol=1e-4,
    )
    for method in ("joint", "twolevel"):
        assert (
            np.corrcoef(
                statmap(folder, method, "A", "effect", "ses-change_*")[0], np.mean(np.subtract(after, before), axis=0)
            )[0, 1]
            > 0
        )


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (("--hrf", "spm"), "different --hrf"),
        (("--scaling", "none"), "different --scaling"),
        (("--resample", "60"), "different --resample"),
    ],
)
def test_incompatible_settings_name_the_subjects(fitted, cohort, capsys, flags, words):
    Dataset(fitted.root.with_name("whole")).run("--participant-label", "05", *flags, output=cohort.output)
    message = refused(cohort, capsys, 65)
    assert words in message and "for 'sub-05'" in message


def test_another_mesh_names_the_subject(cohort, tmp_path, capsys):
    simulate(tmp_path / "other", 9, subjects=1, runs=1).run(output=cohort.output)
    assert "meshes differ: 81 vertices" in (message := refused(cohort, capsys, 65)) and "for 'sub-01';" in message


def test_damaged_newer_stale_and_missing_models_are_named(fitted, cohort, capsys):
    (path,) = cohort.output.glob("sub-04/func/*spde_model.npz")
    content, arrays = path.read_bytes(), dict(np.load(path, allow_pickle=False))
    for damaged in (content[:-100], content[:9000] + b"damage" + content[9006:], b"not a model"):
        path.write_bytes(damaged)
        assert f"{path} is damaged" in refused(cohort, capsys, 65)
    np.savez(path, **{**arrays, "FormatVersion": FORMAT_VERSION + 1})
    assert f"{path} has FormatVersion {FORMAT_VERSION + 1}" in refused(cohort, capsys, 65)
    path.write_bytes(content)
    Dataset(fitted.root.with_name("whole")).run(
        "--participant-label", "04", "--estimator", "classical", "--dummy-scans", "1", output=cohort.output
    )
    assert f"{path} comes from another analysis" in refused(cohort, capsys, 65)
    path.unlink()
    assert "--group-method classical" in refused(cohort, capsys, 66)
    assert list(cohort.run("--group-method", "classical", level="group").glob("group/*classical*"))


def test_bad_designs_are_named(cohort, capsys):
    edit_table(
        cohort.root / "participants.tsv",
        lambda people: people.assign(
            months=12 * people.age, iq=people.age.mask(people.index == 5), site="x", score=[*"1234567", "lost"]
        ),
    )
    assert "no value of 'iq' for 'sub-06'" in refused(cohort, capsys, 65, "--group-formula", "iq")
    assert "rank-deficient, because 'age', 'months'" in refused(
        cohort, capsys, 65, "--group-formula", "sex + age + months"
    )
    assert "rank-deficient" in refused(cohort, capsys, 65, "--group-formula", "site")
    assert "but also 'lost'" in refused(cohort, capsys, 65, "--group-formula", "score")
    assert "Did you mean 'age'" in refused(cohort, capsys, 65, "--group-formula", "aeg")
    assert "not allowed" in refused(cohort, capsys, 2, "--group-formula", "print(age)")
    assert "there are 2: 'sub-01', 'sub-02'" in refused(cohort, capsys, 65, "--participant-label", "01", "02")
    assert "'sub-09'" in refused(cohort, capsys, 18, "--participant-label", "01", "09")
    assert "Did you mean 'A'" in refused(cohort, capsys, 65, "--contrast", "x=a")


def test_a_saved_model_holds_the_fit(fitted):
    (path,) = fitted.output.glob("sub-02/func/*spde_model.npz")
    model, described = SavedModel.open(path), json.loads(path.with_suffix(".json").read_text())["Structures"]["left"]
    assert model.fit("left").theta.range_mm.tolist() == [described["Hyperparameters"][name]["RangeMM"] for name in "AB"]
    effects = model.support("left").to_vertices(model.evidence("left")[0].estimates()[0].T)
    np.testing.assert_allclose(effects[1], statmap(fitted.output / "sub-02", "classical", "B", "effect")[0], atol=1e-6)


def test_the_trials_timing_does_not_pass_for_a_difference_in_effect(tmp_path):
    """Every trial has the same response, but in the second session two of them overlap."""
    dataset, rng = (
        simulate(tmp_path / "bids", 6, subjects=3, sessions=2, runs=1, conditions=("A",)),
        np.random.default_rng(0),
    )
    for session, extra in (("01", 150.0), ("02", 32.0)):
        events = Events(np.array([10.0, 30, 60, 90, 120, extra]), np.ones(6), np.ones(6))
        response = convolve(events, 2.0 * np.arange(80), "double-gamma")
        for path in dataset.root.rglob(f"*ses-{session}*events.tsv"):
            pd.DataFrame({"onset": events.onsets, "duration": 1, "trial_type": "A"}).to_csv(path, sep="\t", index=False)
        for path in dataset.root.rglob(f"*ses-{session}*bold.func.gii"):
            edit_series(
                path, lambda data, own=response: 100 + 5 * (own - own.mean()) + 0.1 * rng.standard_normal(data.shape)
            )
    first, second = (
        statmap(dataset.run() / "sub-01", "classical", "A", "effect", f"ses-0{n}_task-sim_hemi*").mean() for n in (1, 2)
    )
    assert second > 1.4 * first
    folder = dataset.run("--session-contrast", "change=`02` - `01`", level="group") / "group"
    for method in MAPS:
        assert abs(statmap(folder, method, "A", "effect", "ses-change_*").mean()) < 0.02 * first


def test_hemispheres_from_different_analyses_are_refused(tmp_path, capsys):
    dataset, flags = simulate(tmp_path / "bids", 6, ("left", "right"), subjects=3, runs=1), ("--estimator", "classical")
    dataset.run(*flags)
    dataset.run(*flags, "--structures", "right", "--conditions", "B")
    assert "both hemispheres" in refused(dataset, capsys, 65, "--group-method", "classical")
    assert list(
        dataset.run("--group-method", "classical", "--structures", "left", level="group").glob("group/*hemi-L*")
    )


def test_filters_apply_to_the_runs_behind_the_models(cohort, tmp_path, capsys):
    assert "passes the filters" in refused(cohort, capsys, 18, "--session-label", "01")
    (tmp_path / "filter.json").write_text('{"bold": {"desc": "preproc", "run": 1}, "t1w": null}')
    assert cohort.status("--bids-filter-file", tmp_path / "filter.json", "--dry-run", level="group") == 0
    two_runs = simulate(tmp_path / "other" / "bids", 6, subjects=1)
    two_runs.run()
    assert "only some of them" in refused(two_runs, capsys, 65, "--bids-filter-file", tmp_path / "filter.json")


def test_term_names_and_leftovers(cohort, capsys):
    edit_table(
        cohort.root / "participants.tsv", lambda people: people.assign(site=[1, 1, 1, 2, 2, 2, 2, 1], income="1,500")
    )
    flags = ("--group-method", "classical", "--group-formula")
    assert "'1,500'" in refused(cohort, capsys, 65, *flags, "income")
    output = cohort.run(*flags, "C(site) + C(sex, contr.treatment('M'))", level="group")
    assert {path.name.split("term-")[1].split("_")[0] for path in output.glob("group/*term-*")} == {"site2", "sexF"}
    cohort.run(*flags, "1", level="group")
    assert "left from an earlier analysis" in capsys.readouterr().err
