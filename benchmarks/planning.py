"""Planning one subject in datasets of 10 and of 1,000 subjects.

python benchmarks/planning.py
"""

import contextlib
import io
import tempfile
import time
from pathlib import Path

from common import print_table

from bids_bayesglm.cli.main import main as app
from bids_bayesglm.settings import SimulationSettings
from bids_bayesglm.simulation.dataset import simulate_dataset
from bids_bayesglm.simulation.signals import sheet


def planning_seconds(root: Path, subjects: int) -> float:
    """The best of five dry runs, after the imports. The images are tiny, so that indexing dominates."""
    simulate_dataset(root, SimulationSettings(subjects=1), {"left": sheet(8)})
    for path in list(root.rglob("sub-01_*")):
        for number in range(2, subjects + 1):
            link = root / str(path.relative_to(root)).replace("sub-01", f"sub-{number:02}")
            link.parent.mkdir(parents=True, exist_ok=True)
            link.hardlink_to(path)
    times = []
    for _ in range(5):
        start = time.perf_counter()
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            status = app([str(root), str(root / "out"), "participant", "--participant-label", "07", "--dry-run"])
        assert status == 0
        times.append(time.perf_counter() - start)
    return min(times)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        times = {count: planning_seconds(Path(folder) / str(count), count) for count in (10, 1000)}
    print_table(["Subjects", "Seconds", "Ratio"], [[n, f"{s:.3f}", f"{s / times[10]:.2f}"] for n, s in times.items()])


if __name__ == "__main__":
    main()
