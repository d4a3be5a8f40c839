"""Times everyday commands from a cold start. Exits with 1 if one misses its target.

Usage: commands.py [RTS_GMLC_FOLDER]
"""

import sys

from process import measure

TARGETS_S = {("--help",): 0.3, ("study",): 10, ("run", "seven-zone"): 15}


def main(rts_folder=None):
    targets_s = dict(TARGETS_S)
    if rts_folder:
        targets_s["run", rts_folder, "--start", "2020-07-10", "--gap", "0.01"] = 24
    missed = False
    for command, target_s in targets_s.items():
        run = measure(*command)
        missed |= run.seconds > target_s
        print(f"{run.seconds:6.2f} s of {target_s:4g}  {run.peak_mb:5.0f} MB  {' '.join(command)}")
    return int(missed)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
