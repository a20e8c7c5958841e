"""The app's speed beside nilearn's and another version's, and how it grows with the work.

    BAYESGLM_TEST_DATA=FOLDER python benchmarks/speed.py [--against CHECKOUT] [SECTION ...]

--against also times the version in that folder, on the same data. FOLDER holds the datasets forrest, pain and
reappraisal, and cifti/91282_Greyordinates.dscalar.nii.
"""

import functools
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import permutations
from pathlib import Path

import nibabel as nib
import numpy as np
import peers
from common import brain_mesh, fslr, print_table, run_app
from timing import DATA, GRAYORDINATES, Study, cost, keep_grayordinates, ratio, run_sections, simulated

from bids_bayesglm.files.images import read_image
from bids_bayesglm.settings import InferenceSettings

REPEATS = 3


def median_seconds(action) -> float:
    times = []
    for _ in range(REPEATS):
        start = time.perf_counter()
        action()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


@functools.cache
def whole_subject() -> Study:
    """Both cortices and the subcortex, with 2 runs and 6 conditions."""
    grid = read_image(GRAYORDINATES).grid
    meshes = {name: fslr(name) if name in ("left", "right") else grid.lattice(name) for name in grid.sizes}
    study = simulated(meshes, 6, runs=2, format="cifti")
    keep_grayordinates(study)
    return study


def subject(other: Path | None):
    study = whole_subject()
    runs = {}
    stages = {}
    if other:
        runs["The other version"] = study.run(checkout=other), study.disk()
    for outputs in ("full", "minimal"):
        runs[f"`--outputs {outputs}`"] = study.run("--outputs", outputs), study.disk()
        stages[outputs] = study.seconds
    rows = [[name, *(f"{seconds[name]:.1f}" for seconds in stages.values())] for name in stages["full"]]
    print_table(["Stage", *stages], rows)

    series = sorted(study.root.rglob("*.dtseries.nii"))
    designs = sorted(study.output.rglob("*design.tsv"))
    nilearn = median_seconds(lambda: peers.z_maps(series, designs, 6))
    yield "nilearn's z maps of a 91k subject", f"{nilearn:.1f} s"
    for name, (usage, disk) in runs.items():
        yield name, f"{usage.seconds / nilearn:.1f} times nilearn; {cost(usage)}; {disk}"


def stationary(other: Path | None):
    study = whole_subject()
    usage = study.run("--prior", "stationary")
    yield "`--prior stationary`", cost(usage)
    if other:
        earlier = study.run("--prior", "stationary", checkout=other)
        yield "That against the other version", ratio(usage.seconds, earlier.seconds)


def two_cores(other: Path | None):
    hemisphere = simulated({"left": fslr()}, 6, runs=2, format="cifti")
    for name, study in (("a hemisphere", hemisphere), ("forrest", Study(DATA / "forrest"))):
        alone = study.run(nprocs=1).seconds
        yield f"One core against two, for {name}", ratio(alone, study.run().seconds)
        yield f"Two such commands in turn against both at once, for {name}", ratio(2 * alone, both_at_once(study.root))


def both_at_once(root: Path) -> float:
    """Time two separate commands on one core each. They gain all that the machine's second core can give."""
    start = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda name: run_app(root, Path(folder, name), "participant", "--nprocs", 1), "ab"))
        return time.perf_counter() - start


def contrasts(other: Path | None):
    """Four conditions, and then 36 contrasts of them as well."""
    study = simulated({"left": fslr()}, 4, runs=2, format="cifti")
    flags = []
    for weight in (1, 2, 3):
        for first, second in permutations(range(1, 5), 2):
            flags += ["--contrast", f"c{weight}{first}{second}={weight} * task{first} - task{second}"]
    yield "40 contrasts against 4, on a hemisphere", ratio(study.run(*flags).seconds, study.run().seconds)


def coverage(other: Path | None):
    """The classical stage's time a voxel, in a group whose subjects differ in coverage and in one where they do not."""
    for version, checkout in {"": None, ", in the other version": other}.items():
        if version and not checkout:
            continue
        microseconds = []
        for name in ("pain", "reappraisal"):
            study = Study(DATA / name)
            flags = ("--first-level", DATA / name / "derivatives" / "firstlevel", "--group-method", "classical")
            times = []
            for _ in range(REPEATS):
                study.run(*flags, "--no-report", level="group", nprocs=1, checkout=checkout)
                times.append(study.seconds["classical"])
            t_map = nib.load(next(study.output.rglob("*stat-t_statmap.nii.gz"))).get_fdata()
            microseconds.append(1e6 * np.median(times) / np.isfinite(t_map).sum())
        pain, full = microseconds
        yield f"pain against reappraisal, a voxel{version}", f"{pain / full:.1f} ({pain:.0f} µs, {full:.0f} µs)"


def group(other: Path | None):
    study = Study(DATA / "reappraisal")
    maps = study.root / "derivatives" / "firstlevel"
    versions = {"reappraisal": None} | ({"The other version": other} if other else {})
    seconds = {
        name: median_seconds(functools.partial(study.run, "--first-level", maps, level="group", checkout=checkout))
        for name, checkout in versions.items()
    }
    for n_jobs in (1, 2):
        script = [sys.executable, peers.__file__, maps, study.output, InferenceSettings().n_permutations, n_jobs]
        nilearn = median_seconds(functools.partial(subprocess.run, list(map(str, script)), check=True))
        for name, ours in seconds.items():
            yield f"{name} against `permuted_ols` with `n_jobs={n_jobs}`", ratio(ours, nilearn)


def tenfold(other: Path | None):
    few, many = (simulated({"left": brain_mesh(10_000)}, 4, runs=runs, format="cifti").run() for runs in (2, 20))
    yield "20 runs against 2, at 10k vertices", ratio(many.seconds, few.seconds)

    study = simulated({"left": brain_mesh(3000)}, 4, subjects=40, runs=2, format="cifti")
    seconds = {}
    for count in (4, 40):
        labels = ["--participant-label", *(f"{number + 1:02}" for number in range(count))]
        seconds[count] = study.run(*labels).seconds, run_app(study.root, study.output, "group", "--nprocs", 2).seconds
    for level, many, few in zip(("participant", "group"), seconds[40], seconds[4], strict=True):
        yield f"40 subjects against 4, at 3k vertices: the {level} level", ratio(many, few)


if __name__ == "__main__":
    run_sections(__doc__, [subject, stationary, two_cores, contrasts, coverage, group, tenfold])
