"""Time and memory of the group level: one hemisphere of 5,000 vertices, 2 runs, 4 conditions, all methods.

python benchmarks/group_speed.py

Ten subjects are fitted, and their saved models are repeated under other labels to make larger groups.
"""

import tempfile
from pathlib import Path

from common import brain_mesh, cores, measure_b, print_table, run_app

from bids_bayesglm.settings import SimulationSettings
from bids_bayesglm.simulation.dataset import simulate_dataset

FITTED, VERTICES = 10, 5000


def main() -> None:
    usages = {}
    with tempfile.TemporaryDirectory() as name:
        root, output = Path(name) / "bids", Path(name) / "out"
        settings = SimulationSettings(subjects=FITTED, conditions=tuple("ABCD"), noise_fwhm=4.0)
        simulate_dataset(root, settings, {"left": brain_mesh(VERTICES)})
        run_app(root, output, "participant", "--n-draws", 20)
        for number in range(FITTED + 1, 101):
            source = f"sub-{number % FITTED + 1:02}"
            for path in output.glob(f"{source}/func/*.npz"):
                link = output / str(path.relative_to(output)).replace(source, f"sub-{number:02}")
                link.parent.mkdir(parents=True, exist_ok=True)
                link.hardlink_to(path)
        for count in (3, 10, 45, 100):
            usages[count] = run_app(
                root, output, "group", "--participant-label", *(f"{n + 1:02}" for n in range(count))
            )
    del usages[3]  # It filled the compiler's cache.
    unit = measure_b()
    growth = (usages[100].peak_mb - usages[10].peak_mb) * 2**20 / 90 / (8 * VERTICES)
    print(f"B = {unit:.1f} s, {cores()} cores. Peak memory grows by {growth:.1f} double-precision maps a subject.\n")
    rows = [
        [
            count,
            f"{each.seconds:.0f}",
            f"{each.seconds / unit:.1f}",
            f"{each.cpu_seconds / unit:.1f}",
            f"{each.peak_mb:.0f}",
        ]
        for count, each in usages.items()
    ]
    print_table(["Subjects", "Seconds", "Elapsed, B", "Processor, B", "Peak MB"], rows)


if __name__ == "__main__":
    main()
