"""The timing game on the Herrero case, with a gate each hour."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import gateclosure as gc
from gateclosure.experiments.studies.command_line import run
from gateclosure.experiments.studies.learners import learning_outcomes

# The first gate, the paper's two, and later ones either side of the error's peak in hour 13.
GATES = ("hour-1", "hour-4", "hour-7", "hour-9", "hour-11", "hour-13")


def hourly_design() -> gc.Design:
    """The paper's design, with an intraday market in each of the 24 hours."""
    design = gc.load_design("herrero")
    day_ahead, intraday, *_, real_time = design.stages
    hourly = [replace(intraday, name=f"hour-{hour}", gate_h=hour - 1) for hour in range(1, 25)]
    return replace(design, name="herrero-hourly", stages=[day_ahead, *hourly, real_time])


def main(
    out: Path,
    workers: int = 1,
    *,
    case: str = "herrero",
    gates: Sequence[str] = GATES,
    seeds: int = 100,
) -> None:
    design, choices = hourly_design(), [*gates, "never"]
    where: dict[str, Any] = {"out": out / "runs", "workers": workers, "progress": print}
    for usd_per_h in (0, 1_000, 5_000):
        game = gc.timing_game(case, design, gates=choices, early_cost=usd_per_h, **where)
        print(f"\nAt ${usd_per_h:,} for each hour early\n{game}")
        print(f"Bandits after a year\n{learning_outcomes(game, design, 365, seeds).round(2)}")

    rival = {"PV2": gc.UpdateFrom("hour-7")}
    one: dict[str, Any] = {"producers": ["PV1"], "policies": rival, "method": "whole-runs", **where}
    curves = gc.incentive_curves(case, design, gates=choices, **one)
    print(curves)
    gc.plot.incentive_curves(curves).savefig(out / "herrero-incentives.png")
    # From hour 9, scarcity prices in the intraday stage swamp every other signal.
    print(gc.incentive_curves(case, design, gates=[*gates[:3], "never"], **one))
    base = {"PV1": gc.UpdateFrom("hour-4"), **rival}
    print(gc.shapley_shares(case, design, policies=base, **where).round().to_string())


if __name__ == "__main__":
    run(main)
