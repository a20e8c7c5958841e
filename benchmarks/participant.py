"""Time and memory of one hemisphere at fsLR 32k: 6 conditions, one run of 284 volumes, one core.

python benchmarks/participant.py [flags for bids-bayesglm]
"""

import json
import sys
import tempfile
from pathlib import Path

from common import fslr, measure_b, print_table, run_app

from bids_bayesglm.settings import SimulationSettings
from bids_bayesglm.simulation.dataset import simulate_dataset
from bids_bayesglm.simulation.signals import sheet


def main() -> None:
    settings = SimulationSettings(
        subjects=1, runs=1, volumes=284, repetition_time=0.72, conditions=tuple("ABCDEF"), noise_fwhm=4.0
    )
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for label, mesh in (("warm-up", sheet(45)), ("bids", fslr())):
            simulate_dataset(folder / label, settings, {"left": mesh})
            usage = run_app(folder / label, folder / f"{label}-out", "participant", "--nprocs", 1, *sys.argv[1:])
        left = json.loads(next(folder.glob("bids-out/**/*spde_model.json")).read_text())["Structures"]["left"]
    unit, stages = measure_b(), {**left["Seconds"], "the whole command": usage.seconds}
    print(
        f"B = {unit:.1f} s. Peak memory {usage.peak_mb:.0f} MB. {left['Iterations']} steps; converged: "
        f"{left['Converged']}.\n"
    )
    rows = [[stage, f"{s:.1f}", f"{s / unit:.2f}", f"{s / usage.seconds:.0%}"] for stage, s in stages.items()]
    print_table(["Stage", "Seconds", "B", "Share"], rows)


if __name__ == "__main__":
    main()
