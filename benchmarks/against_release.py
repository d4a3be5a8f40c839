"""Times commands in release 0.2.0 and in this version, by turns. Exits with 1 if one misses.

RELEASE_PYTHON is a Python that has the release installed. Each time is a whole process from a cold
start, and each figure is the median over the pairs.
"""

import argparse
import sys
from pathlib import Path
from statistics import median
from typing import NamedTuple

from process import measure_process

from gateclosure.experiments.studies.operation import OTHER_DATES

MOST_MEMORY = 1.2
# No day of RTS-GMLC should take longer than this many times the median day.
MOST_OF_MEDIAN = 4
SEASONS = {"winter": "2021-01-15", "summer": "2021-07-15"}


class Row(NamedTuple):
    name: str
    command: tuple
    least_times_as_fast: float
    most_outside_highs: float = 1.0


class Cost(NamedTuple):
    seconds: float
    peak_mb: float
    outside_highs: float


def rows(rts_folder, pglib_folder):
    for season, date in SEASONS.items():
        command = ("run", "high-wind", "--design", "us-iso", "--start", date, "--days", "3")
        yield Row(f"high-wind {season}", command, 2.5, most_outside_highs=0.4)
    days = ("--start", SEASONS["winter"], "--days", "3", "--workers", "1")
    yield Row("paired days", ("incentives", "high-wind", *days), 4)
    for date in OTHER_DATES if rts_folder else ():
        command = ("run", rts_folder, "--design", "us-iso", "--start", date, "--gap", "0.01")
        yield Row(f"rts-gmlc {date}", command, 2)
    for path in sorted(Path(pglib_folder).glob("*/*.json")) if pglib_folder else ():
        target = 1.5 if path.parent.name == "rts_gmlc" else 1
        command = ("clear", str(path), "--gap", "0.001")
        yield Row(f"pglib {path.parent.name}/{path.stem}", command, target)


def cost(python, command):
    run = measure_process(python, Path(__file__).with_name("solver_share.py"), *command)
    return Cost(run.seconds, run.peak_mb, 1 - run.result["highs_seconds"] / run.seconds)


def report(row, pairs):
    """Prints the row. Returns its seconds now, and whether it meets its targets."""
    then, now = (Cost(*map(median, zip(*costs, strict=True))) for costs in zip(*pairs, strict=True))
    ratio = median(old.seconds / new.seconds for old, new in pairs)
    misses = {
        "time": ratio < row.least_times_as_fast,
        "memory": now.peak_mb > MOST_MEMORY * then.peak_mb,
        "share": now.outside_highs > row.most_outside_highs,
    }
    missed = ", ".join(name for name, is_missed in misses.items() if is_missed)
    print(
        f"| {row.name} | {then.seconds:.1f}, {now.seconds:.1f} | {ratio:.2f} "
        f"| {row.least_times_as_fast:g} | {then.peak_mb:.0f}, {now.peak_mb:.0f} "
        f"| {then.outside_highs:.0%}, {now.outside_highs:.0%} | {missed} |",
        flush=True,
    )
    return now.seconds, not missed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("release_python", metavar="RELEASE_PYTHON")
    parser.add_argument("--rts", metavar="RTS_GMLC_FOLDER")
    parser.add_argument("--pglib", metavar="PGLIB_UC_FOLDER")
    parser.add_argument("--pairs", type=int, default=1, help="of runs for each row (default: 1)")
    parser.add_argument("--only", nargs="+", default=[""], help="the beginnings of rows' names")
    args = parser.parse_args()
    chosen = [row for row in rows(args.rts, args.pglib) if row.name.startswith(tuple(args.only))]
    if not chosen or args.pairs < 1:
        parser.error("nothing to run: check --only, --pairs and the folders")
    print("| Work | Seconds | Times as fast | Target | Peak MB | Outside HiGHS | Missed |")
    print("| --- | ---: | ---: | ---: | ---: | ---: | --- |")
    seconds, met = {}, {}
    for row in chosen:
        pythons = (args.release_python, sys.executable)
        pairs = [[cost(python, row.command) for python in pythons] for _ in range(args.pairs)]
        seconds[row.name], met[row.name] = report(row, pairs)
    if days := [each for name, each in seconds.items() if name.startswith("rts-gmlc")]:
        print(f"The slowest day of RTS-GMLC takes {max(days) / median(days):.1f} times the median.")
        met["slowest day"] = max(days) <= MOST_OF_MEDIAN * median(days)
    return int(not all(met.values()))


if __name__ == "__main__":
    sys.exit(main())
