"""Times a sweep on one worker and on two. Exits with 1 if two are under 1.7 times as fast."""

import sys
import tempfile
from pathlib import Path

from process import measure

# Different days share no solves, so only the workers are measured.
SWEEP = f"""
case = "seven-zone"
design = "two-settlement"
solver.gap = 0.01

[axes]
start = {[f"2020-{month:02}-{day:02}" for month in range(1, 13) for day in (1, 15)]}
"""


def main():
    seconds = []
    for workers in ("1", "2"):
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder, "sweep.toml")
            file.write_text(SWEEP)
            run = measure(
                "sweep", str(file), "--out", f"{folder}/out", "--workers", workers, "--json"
            )
        print(f"{workers} workers: {run.seconds:.0f} s, {run.result}", flush=True)
        if run.result["failed"]:
            return 1
        seconds.append(run.seconds)
    print(f"Two workers are {seconds[0] / seconds[1]:.2f} times as fast")
    return int(seconds[0] / seconds[1] < 1.7)


if __name__ == "__main__":
    sys.exit(main())
