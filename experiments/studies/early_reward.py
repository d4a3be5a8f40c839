"""How each pricing and uplift rule changes the reward for correcting a forecast early, in $ a day.

With no case, it is what each plant of the Herrero study gains by correcting in hour 4 instead of 7.
With a case, it is what the wind farms gain by always correcting instead of never. By default that
result is one day and one draw of revisions, and another commitment within the MIP gap could change
any sign. It shows how the rules differ, and not whether correcting pays.

"lost-opportunity" gives the same rewards as "nrel", since the two differ only in the first
settlement, which load pays.
"""

from collections.abc import Sequence

import gateclosure as gc
from gateclosure.experiments.studies.command_line import run
from gateclosure.experiments.studies.herrero import SCENARIOS
from gateclosure.iso.pricing.rules import PRICING

# Each uplift rule is charged by deviation where that has a meaning.
_CHARGES = [(uplift, "deviation") for uplift in ("herrero", "hohl", "nrel", "lost-opportunity")]
_CHARGES += [("herrero", "load-share"), ("whole-day", "load-share")]
_UPLIFT = {f"{x}, {by}": {"design.uplift": x, "design.allocation": by} for x, by in _CHARGES}


def _move(late: object, early: object) -> dict[str, object]:
    """The treatment that goes from the `late` policies to the `early` ones."""
    return {"baseline": {"policies": late}, "policies": early, "placebo": False}


_PV1 = _move(SCENARIOS["both_late"], SCENARIOS["base"])
_PV2 = _move(SCENARIOS["base"], SCENARIOS["both_early"])
_WIND = _move({"wind": gc.NeverUpdate()}, {"wind": gc.AlwaysUpdate()})


def main(
    case: str | None = None,
    *,
    start: str | None = None,
    days: int = 1,
    gap: float | None = None,
    pricing: Sequence[str] = tuple(PRICING),
) -> None:
    system = gc.load_case(case or "herrero", start=start, days=days)
    found = gc.compare(
        system,
        "multi-settlement" if case else "herrero",
        treatments={"wind": _WIND} if case else {"PV1": _PV1, "PV2": _PV2},
        grid={"design.pricing": pricing, "uplift": _UPLIFT},
        start=start or system.start,
        days=days,
        warm_up_days=0,
        solver=gc.SolverOptions(gap=gap),
        workers=1,
    )
    shown = found.answer.query("figure in ['gain', 'saving', 'gap bound']")
    usd = shown.pivot_table("mean", "treatment", ["figure", "settlement"], sort=False)
    print(usd.to_string(float_format="{:z,.0f}".format))
    print(f"Days with lost load: {found.days_with_lost_load}")


if __name__ == "__main__":
    run(main)
