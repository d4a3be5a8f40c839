"""Checks that peak memory stays flat from 3 to 30 days. Exits with 1 if it grows by over 10%."""

import sys
import tempfile

from process import measure


def main():
    peaks_mb = []
    for days in ("3", "30"):
        with tempfile.TemporaryDirectory() as folder:
            run = measure(
                "run", "seven-zone", "--days", days, "--gap", "0.01", "--out", folder, "--json"
            )
        violations = run.result["audit_violations"]
        print(f"{days:>2} days: {run.seconds:.0f} s, {run.peak_mb:.0f} MB, {violations} violations")
        peaks_mb.append(run.peak_mb)
    return int(peaks_mb[1] > 1.1 * peaks_mb[0])


if __name__ == "__main__":
    sys.exit(main())
