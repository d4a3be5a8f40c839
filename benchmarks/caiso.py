"""Times one day of CAISO's integrated day-ahead market on RTS-GMLC.

The target is a gap of 0.5% in under three minutes and 2 GB. Exits with 1 if a day misses it.
"""

import argparse
import sys

from process import measure

GAP = 0.005
MOST_S = 180
MOST_MB = 2048


def time_day(case, date):
    options = ["--start", date, "--gap", str(GAP), "--time-limit", str(MOST_S), "--json"]
    run = measure("clear", case, "--design", "caiso-idam", *options)
    result = run.result
    met = run.seconds < MOST_S and run.peak_mb < MOST_MB
    met &= result["status"] == "optimal" and not result["audit_violations"]
    gap = 1 - result["bound"] / result["cost"]
    print(
        f"{date}  {run.seconds:6.1f} s  {run.peak_mb:5.0f} MB  ${result['cost']:,.0f}  "
        f"gap {gap:.2%}  {'met' if met else 'MISSED'}",
        flush=True,
    )
    return met


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", help="the RTS-GMLC folder")
    parser.add_argument("--dates", nargs="+", default=["2020-01-15", "2020-04-15", "2020-07-10"])
    args = parser.parse_args()
    met = [time_day(args.case, date) for date in args.dates]
    sys.exit(not all(met))


if __name__ == "__main__":
    main()
