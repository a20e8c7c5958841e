"""Time and memory of the group level: one hemisphere of 5,000 vertices, 2 runs, 4 conditions, all methods.

python benchmarks/group_speed.py

Ten subjects are fitted, and their saved models are repeated under other labels to make larger groups.
"""

import tempfile
import tracemalloc
from pathlib import Path
from unittest import mock

from common import brain_mesh, cores, print_table, run_app

from bids_bayesglm.cli.main import main as app
from bids_bayesglm.interfaces.base import StageInterface
from bids_bayesglm.settings import SimulationSettings
from bids_bayesglm.simulation.dataset import simulate_dataset

FITTED, VERTICES = 10, 5000
STATIONARY = ("--prior", "stationary")


def labels(count: int) -> list[str]:
    return ["--participant-label", *(f"{number + 1:02}" for number in range(count))]


def allocated_bytes(root: Path, output: Path, count: int) -> dict[str, int]:
    """The most that each step over all subjects allocates. A process's size is too coarse to show a map."""
    peaks = {}

    run_stage = StageInterface._run_stage

    def traced(interface, folder):
        tracemalloc.start()
        run_stage(interface, folder)
        if type(interface).__name__.startswith("Group"):
            peaks[interface.function.__name__] = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()

    with mock.patch.object(StageInterface, "_run_stage", traced):
        assert app([str(root), str(output), "group", *STATIONARY, "--plugin", "Linear", *labels(count)]) == 0
    return peaks


def main() -> None:
    usages = {}
    with tempfile.TemporaryDirectory() as name:
        root, output = Path(name) / "bids", Path(name) / "out"
        settings = SimulationSettings(subjects=FITTED, conditions=tuple("ABCD"), noise_fwhm=4.0)
        simulate_dataset(root, settings, {"left": brain_mesh(VERTICES)})
        run_app(root, output, "participant", "--n-draws", 20)
        for number in range(FITTED + 1, 101):
            source = f"sub-{number % FITTED + 1:02}"
            for path in [*output.glob(f"{source}/func/*_model.*"), *output.glob(f"{source}/func/*_design.*")]:
                link = output / str(path.relative_to(output)).replace(source, f"sub-{number:02}")
                link.parent.mkdir(parents=True, exist_ok=True)
                link.hardlink_to(path)
        for count in (3, 10, 45, 100):
            usages[count] = run_app(root, output, "group", *STATIONARY, *labels(count))
        few, many = (allocated_bytes(root, output, count) for count in (10, 100))
    del usages[3]  # It filled the compiler's cache.
    growth = [[step, f"{(many[step] - few[step]) / 90 / (8 * VERTICES):.1f}"] for step in few]
    print_table(["Step", "Growth from 10 to 100 subjects, in double-precision maps a subject"], growth)
    print(f"{cores()} cores.\n")
    rows = [[count, f"{each.seconds:.0f}", f"{each.peak_mb:.0f}"] for count, each in usages.items()]
    print_table(["Subjects", "Seconds", "Peak MB"], rows)


if __name__ == "__main__":
    main()
