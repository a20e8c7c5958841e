"""The how-to guides' own commands, read from their pages and run on small simulated datasets.

bash runs each shell block, so quoting, loops and patterns are the reader's. There the app's commands only record their
arguments. They are then run in this process, with flags added that make them small and quick.

Slurm, Singularity, Workbench and pandoc are not run. A stand-in for sbatch runs the real array script, and one for
pandoc checks that its files exist. ``make demo`` and ``wb_view`` are skipped. Commands for the reader's own data,
Singularity's among them, are only parsed. Nor are FSL and SPM run: the guide stores simulated maps under their names.
"""

import contextlib
import io
import os
import re
import runpy
import shlex
import subprocess
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from bids_bayesglm import load_results
from bids_bayesglm.cli import importer, main, parser, simulate
from bids_bayesglm.files.surfaces import encode_surface
from bids_bayesglm.simulation.signals import sheet
from tests.datasets import load, table

ROOT = Path(__file__).parents[1]
GUIDES = ROOT / "docs" / "guides"
SCRIPT = runpy.run_path(str(GUIDES / "make_pictures.py"))
COMMANDS = {"bids-bayesglm": main, "bids-bayesglm-simulate": simulate, "bids-bayesglm-import": importer}
RECORDER = """#!/bin/sh
{ printf '%s\\t' "${0##*/}" "$@"; echo; } >> "$CALLS"
"""
QUICK = ("--plugin", "Linear", "--n-draws", "50", "--n-permutations", "99")
QUICK_FIT = ("--ar-order", "1", "--max-iterations", "2")
ONE_THRESHOLD = ("--thresholds", "0")


def quick(arguments, *, report):
    """Add the flags that make one level of the app quick."""
    arguments = [*arguments, *QUICK]
    if "participant" in arguments:
        arguments += QUICK_FIT
        if "--no-report" in arguments or not report:
            arguments += ["--outputs", "minimal"]
        # Naming the pipeline saves indexing the folder of true maps.
        bids = next(argument for argument in arguments if argument.endswith("/bids"))
        if "hcp" not in bids:
            arguments += ["--derivatives", f"{bids}/derivatives/fmriprep"]
    if "--figure-dpi" in arguments:
        place = arguments.index("--figure-dpi")
        arguments[place : place + 2] = ["--figure-dpi", "72"] if report else []
    return arguments if report else [*arguments, "--no-report"]


class Reader:
    """Someone who follows guides in ``folder``, which stands for the clone."""

    def __init__(self, folder):
        self.folder = folder
        self.surface = folder / "hemi-L_sheet.surf.gii"
        self.surface.write_bytes(encode_surface(sheet(12, 4.0), "left"))
        (folder / "platforms").symlink_to(ROOT / "platforms")
        (folder / "bin").mkdir()
        for name in [*COMMANDS, "singularity"]:
            (folder / "bin" / name).write_text(RECORDER)
            (folder / "bin" / name).chmod(0o755)

    def calls(self, code):
        """Run a shell block, and return the commands that it recorded."""
        record = self.folder / "calls"
        record.write_text("")
        environment = {"PATH": f"{self.folder / 'bin'}:{os.environ['PATH']}", "CALLS": str(record)}
        subprocess.run(["bash", "-ec", SCRIPT["STAND_INS"] + code], cwd=self.folder, env=environment, check=True)
        return [line.split("\t")[:-1] for line in record.read_text().splitlines()]

    def follow(self, guide, subjects=None, flags=(), skip_reports=()):
        """Run a guide's blocks in order, and return what they printed.

        ``subjects`` replaces the simulated number, and ``flags`` are added to both levels. Reports take much of the
        time, so commands with an argument in ``skip_reports`` write none.
        """
        names = {}
        printed = io.StringIO()
        with contextlib.chdir(self.folder), contextlib.redirect_stdout(printed):
            for language, code in SCRIPT["code_blocks"](guide):
                if language == "python":
                    exec(code.replace('"MultiProc"', '"Linear"'), names)
                elif not SCRIPT["needs_own_data"](code) and not (skip_reports and "wb_view" in code):
                    for command, *arguments in self.calls(code.replace("--array=1-6", f"--array=1-{subjects}")):
                        if command == "bids-bayesglm-simulate":
                            arguments = self._small(arguments, subjects)
                        elif command == "bids-bayesglm":
                            arguments = quick([*arguments, *flags], report=set(skip_reports).isdisjoint(arguments))
                        assert COMMANDS[command].main(arguments) == 0, arguments
        return printed.getvalue()

    def _small(self, arguments, subjects):
        """Simulate short runs on a small grid, with less noise to make up for the fewer subjects."""
        grid = ["--voxel-size", "20", "--radius", "45"]
        if "nifti" not in arguments:
            grid = ["--surface", str(self.surface), "--radius", "12", "--displacement", "1"]
        count = ["--subjects", str(subjects)] if subjects else []
        return [*arguments, *grid, *count, "--volumes", "80", "--noise-sd", "0.3", "--subject-sd", "0.1"]

    def file(self, pattern):
        (path,) = (self.folder / "demo").glob(pattern)
        return path

    def check_files(self, guide, *folders):
        """Check that the files which a guide's text names exist, in the clone or in one of ``folders``."""
        text = (GUIDES / f"{guide}.md").read_text()
        named = re.findall(r"(?:`|^)((?:demo/|group/|logs/|task-sim_)[\w*./-]+)(?:`|$)", text, re.MULTILINE)
        places = [self.folder, *(self.folder / "demo" / folder for folder in folders)]
        for pattern in named:
            assert any(list(place.glob(pattern)) for place in places), pattern


@pytest.fixture(scope="module")
def reader(tmp_path_factory):
    return Reader(tmp_path_factory.mktemp("clone"))


@pytest.fixture(scope="module")
def study(reader):
    reader.follow("covariates", subjects=10, flags=ONE_THRESHOLD, skip_reports=["group"])
    return load_results(reader.folder / "demo/study/out")


def assert_finds(active, truth):
    """Check that a map has most of the simulated activations' cores, and little outside the activations."""
    active = np.ravel(active) == 1
    truth = np.abs(np.ravel(truth))
    assert active[truth > 0.75 * truth.max()].mean() > 0.7
    assert active[truth == 0].mean() < 0.25


def active_map(results, contrast, **choices):
    return results.get(contrast, "active", threshold=0, **choices).values["left"]


def test_one_subject(reader):
    printed = reader.follow("subject")
    assert "contrasts: 'A', 'B', 'AvsB'" in printed and "Memory estimate" in printed
    results = load_results(reader.folder / "demo/subject/out")
    first, second = load(reader.file("subject/bids/derivatives/truth/sub-01/func/sub-01_task-sim_hemi*"))
    assert_finds(active_map(results, "AvsB", subject="01"), first - second)
    assert results.get("AvsB", "active", subject="01").thresholds == [0, 0.5, 1]
    for part in re.findall(r"^\| `(desc-[^`]+)`", (GUIDES / "subject.md").read_text(), re.MULTILINE):
        assert list(reader.file("subject/out/sub-01/func").glob(f"*{part}*")), part
    reader.check_files("subject")


def test_a_group_with_covariates(reader, study):
    truth = load(reader.file("study/bids/derivatives/truth/task-*"))[0]
    assert_finds(active_map(study, "A", term="groupPatient"), truth)
    core = truth > 1.5
    difference = study.get("A", term="groupPatient", method="classical").values["left"]
    controls = study.get("A", method="classical").values["left"]
    # The controls' peak is 2, and the patients' is higher by 2.
    assert difference[core].mean() / controls[core].mean() == pytest.approx(1, abs=0.3)
    assert not active_map(study, "A", term="age").any()


def test_writing_up(reader, study):
    printed = reader.follow("writing-up")
    clusters = pd.read_csv(reader.file("study/clusters.csv"))
    peaks = pd.read_csv(reader.file("study/peaks.csv"))
    assert len(clusters) and (clusters.pcorrected <= 0.05).all() and set(peaks.cluster) == set(clusters.cluster)
    assert (peaks.lower < peaks.effect).all() and (peaks.effect < peaks.upper).all()
    for text in (printed, reader.file("study/out/logs/CITATION.md").read_text()):
        assert "unpublished" in text and "center(age)" in text
    reader.check_files("writing-up")
    reader.check_files("covariates", "study/out/group")


def test_families_and_visits(reader):
    reader.follow("families", subjects=10, flags=ONE_THRESHOLD, skip_reports=["--within"])
    results = load_results(reader.folder / "demo/families/out")
    truth = load(reader.file("families/bids/derivatives/truth/task-*"))[0]
    assert_finds(active_map(results, "A", session="01"), truth)
    blocks = results.get("A", session="01").sidecar["Blocks"]
    assert len(set(blocks)) == 5 and blocks[::2] == blocks[1::2]

    def change(term):
        return results.get("A", session=None, term=term, method="classical").values["left"][truth > 1.5].mean()

    assert change("groupPatientSession02") == pytest.approx(truth[truth > 1.5].mean(), rel=0.2)
    assert change("session02") == pytest.approx(0, abs=0.2)
    methods = reader.file("families/out/logs/CITATION.md").read_text()
    assert "family_id" in methods and "blocks were weighted by their first-level variances" in methods
    assert "subjects at session 01" in methods and "not their posterior means" in methods
    assert "several conditions" not in methods and "voxel" not in methods
    reader.check_files("families", "families/out")


def test_hcp_data(reader):
    reader.follow("hcp", subjects=5, flags=ONE_THRESHOLD, skip_reports=["group"])
    assert table(reader.file("hcp/bids/participants.tsv")).Family_ID.nunique() == 3
    image = nib.load(reader.file("hcp/download/derivatives/truth/task-*"))
    truth = dict(zip(image.header.get_axis(0).name, image.get_fdata(), strict=True))
    expected = truth["rh"] - np.mean([truth[name] for name in ("lf", "lh", "rf", "t")], axis=0)
    effect = load_results(reader.folder / "demo/hcp/out").get("RH-AVG")
    assert np.corrcoef(effect.values["left"], expected)[0, 1] > 0.9
    assert len(set(effect.sidecar["Blocks"])) == 3
    assert reader.file("hcp/out/group/task-MOTOR_*_desc-twolevel_contrast-RHAVG_stat-active_statmap.dscalar.nii")


def test_other_programs_maps(reader):
    reader.follow("other-programs", subjects=6, flags=ONE_THRESHOLD, skip_reports=["group"])
    truth = load(reader.file("other/bids/derivatives/truth/task-*"))
    for program in ("fsl", "spm"):
        results = load_results(reader.folder / f"demo/other/{program}-out")
        assert_finds(results.get("faces", "active", threshold=0).image.get_fdata(), np.nan_to_num(truth))
    reader.check_files("other-programs", "other/fsl-out")


def test_a_cluster(reader):
    reader.follow("cluster", subjects=3, flags=ONE_THRESHOLD, skip_reports=["participant", "group"])
    results = load_results(reader.folder / "demo/cluster/out")
    assert list(results.subjects) == ["01", "02", "03"]
    first, second = load(reader.file("cluster/bids/derivatives/truth/task-*"))
    assert np.corrcoef(results.get("AvsB").values["left"], first - second)[0, 1] > 0.9


def test_a_nipype_workflow(reader):
    reader.follow("nipype", subjects=3)
    copy = reader.file("nipype/sink/group_maps/*desc-twolevel_contrast-AvsB_stat-effect_statmap.func.gii")
    assert copy.read_bytes() == reader.file(f"nipype/out/group/{copy.name}").read_bytes()
    first, second = load(reader.file("nipype/bids/derivatives/truth/sub-01/func/sub-01_task-sim_hemi*"))
    (effect,) = load(reader.file("nipype/work/one_hemisphere/excursions/*contrast-AvsB_stat-effect*.gii"))
    assert np.corrcoef(effect, first - second)[0, 1] > 0.9


@pytest.mark.parametrize("guide", SCRIPT["NAMES"])
def test_the_commands_and_flags_for_own_data_parse(reader, guide):
    for _, code in SCRIPT["code_blocks"](guide):
        for command, *arguments in reader.calls(code) if SCRIPT["needs_own_data"](code) else ():
            if command == "bids-bayesglm-import":
                importer.build_parser().parse_args(arguments)
                continue
            if command == "singularity":
                arguments = arguments[arguments.index("bids-bayesglm.sif") + 1 :]
            parser.to_options(parser.build_parser().parse_args(arguments))
    # The tables' flags with values. --retest is the importer's.
    for row in re.findall(r"^\|.*", (GUIDES / f"{guide}.md").read_text(), re.MULTILINE):
        for flags in re.findall(r"`(--(?!retest)[\w-]+ [^`]+)`", row):
            parser.to_options(parser.build_parser().parse_args(["in", "out", "group", *shlex.split(flags)]))


def test_every_guide_is_run_and_has_its_small_pictures():
    assert {page.stem for page in GUIDES.glob("*.md")} == set(SCRIPT["NAMES"])
    for guide, pictures in SCRIPT["PICTURES"].items():
        shown = re.findall(r"^!\[.*\]\((.*)\)", (GUIDES / f"{guide}.md").read_text(), re.MULTILINE)
        assert shown == list(pictures)
        assert all((GUIDES / name).stat().st_size < SCRIPT["MAX_BYTES"] for name in shown)


def test_simulated_relatives_share_their_group_and_their_activations(reader, tmp_path):
    flags = ["--subjects", "5", "--family-size", "2", "--runs", "1", "--volumes", "20", "--radius", "12"]
    assert simulate.main([str(tmp_path), *flags, "--surface", str(reader.surface)]) == 0
    people = table(tmp_path / "participants.tsv")
    assert list(people.family_id) == ["family01", "family01", "family02", "family02", "family03"]
    assert list(people.group) == ["control", "control", "patient", "patient", "control"]
    maps = [load(path) for path in sorted(tmp_path.glob("derivatives/truth/sub-*/func/*sim_hemi*"))]
    np.testing.assert_array_equal(maps[0] > 0, maps[1] > 0)
    assert not np.allclose(maps[0], maps[1]) and not np.array_equal(maps[1] > 0, maps[2] > 0)
