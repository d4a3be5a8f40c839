"""Estimates the time of a year of RTS-GMLC from the 15th of each month.

Each day is a whole process from a cold start, so its time includes imports and reading the case.

Usage: year.py RTS
"""

import statistics
import sys

from process import measure


def main(rts):
    seconds = []
    for month in range(1, 13):
        date = f"2020-{month:02}-15"
        run = measure(
            "run", rts, "--design", "two-settlement", "--gap", "0.01", "--start", date, "--json"
        )
        violations = run.result["audit_violations"]
        print(f"{date}: {run.seconds:.0f} s, {run.peak_mb:.0f} MB, {violations} violations")
        seconds.append(run.seconds)
    hours = [366 * each / 3600 for each in seconds]
    error_h = statistics.stdev(hours) / len(hours) ** 0.5
    print(f"A year: {statistics.mean(hours):.1f} core-hours, standard error {error_h:.1f}")


if __name__ == "__main__":
    main(sys.argv[1]) if len(sys.argv) == 2 else sys.exit(__doc__)
