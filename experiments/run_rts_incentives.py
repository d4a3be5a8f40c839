"""Incentives of RTS-GMLC's four wind farms over 14 days. Usage: RTS_DIR OUT_DIR [WORKERS]"""

import sys
from pathlib import Path
from typing import Any

from gateclosure.cases.loading import load_case
from gateclosure.experiments import timing_figures
from gateclosure.experiments.incentives import incentive_curves
from gateclosure.experiments.shapley import shapley_shares


def main(rts: str, out: str, workers: str = "1") -> None:
    study: dict[str, Any] = {
        "case": load_case(rts),
        "design": "multi-settlement",
        "producers": ["wind"],
        "start": "2020-04-01",
        "days": 14,
        "out": Path(out, "runs"),
        "workers": int(workers),
        "progress": print,
    }
    incentives = incentive_curves(**study)
    print(incentives)
    incentives.curves.to_csv(Path(out, "curves.csv"), index=False)
    timing_figures.incentive_curves(incentives).savefig(Path(out, "rts-incentives.png"))
    shares = shapley_shares(**study)
    print(shares.round().to_string(index=False))
    shares.to_csv(Path(out, "shares.csv"), index=False)


if __name__ == "__main__":
    main(*sys.argv[1:])
