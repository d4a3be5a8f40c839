"""What does a wind farm gain by correcting early, under each rule? The same command resumes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import gateclosure as gc
from gateclosure.common.errors import refuse_unknown
from gateclosure.experiments.analysis.intervals import describe
from gateclosure.experiments.reports.figure_style import add_legend, new_figure, stroke
from gateclosure.experiments.studies.command_line import note, run
from gateclosure.experiments.studies.small_case import small_design, windy_case

# The days of each part. They, the seed and the questions were fixed before that part was read.
DAYS = {"timing": 102, "every-run": 36, "honesty": 90, "map": 30, "elia": 30, "rts": 12}
DAYS |= {"plain": 36, "trader": 36, "hedging": 24}
MOVER = "wind-1"
RIVALS = {"none": [], "half": ["wind-3", "wind-4"], "all": ["wind-2", "wind-3", "wind-4", "wind-5"]}
GATES = ("intraday-1", "intraday-2", "intraday-3", "intraday-4")
EARLY, NEVER = gc.UpdateFrom(GATES[0]), gc.UpdateFrom("never")
BASELINE = {"policies": {"wind": NEVER, MOVER: EARLY}}
UPLIFT = {"bounded": {}, "paper's": {"design": {"uplift": "herrero", "allocation": "deviation"}}}
ELIA: dict[str, Any] = {
    "actual": "measured",
    "capacity": "monitoredcapacity",
    "forecasts": {
        "dayahead11hforecast": "D-1 11:00",
        "dayaheadforecast": "D-1 18:00",
        "mostrecentforecast": "1h",
    },
    "names": ["region", "gridconnectiontype"],
    "time_zone": "Europe/Brussels",
    "fill_gaps_h": 48,
    "clip": True,
    "fill_vintages": True,
}


@dataclass(frozen=True)
class ScaledNews(gc.UpdateFrom):
    """From `stage` on, files its day-ahead forecast plus `factor` times its news since then."""

    factor: float
    _day_ahead_mw: Any = field(default_factory=lambda: np.zeros(24), repr=False)

    def submit(self, view: gc.ForecastView) -> Any:
        if view.is_day_ahead:
            self._day_ahead_mw[:] = view.forecast_mw[:24]
        first_mw = self._day_ahead_mw[view.start_h.astype(int).clip(max=23)]
        mw = (first_mw + self.factor * (view.forecast_mw - first_mw)).clip(0, view.capacity_mw)
        return super().submit(replace(view, forecast_mw=mw))

    report = submit


def _moves(policy: object, rivals: Sequence[str] = (), *, placebo: bool = False) -> dict[str, Any]:
    """The mover follows this policy where it was silent, while these rivals correct."""
    baseline = {"policies": {MOVER: NEVER} | dict.fromkeys(rivals, EARLY)}
    return {"baseline": baseline, "policies": {MOVER: policy}, "placebo": placebo}


def timing() -> dict[str, Any]:
    """A first mover as rivals join, and from each gate, under both kinds of uplift."""
    treatments = {x: _moves(EARLY, names, placebo=not names) for x, names in RIVALS.items()}
    treatments |= {gate: _moves(gc.UpdateFrom(gate)) for gate in GATES[1:]}
    return {"baseline": BASELINE, "treatments": treatments, "grid": {"uplift": UPLIFT}}


def every_run() -> dict[str, Any]:
    """Each hourly commitment run is also a market. One more rule leaves those markets out."""
    design = gc.load_design("us-iso")
    *earlier, look_ahead, real_time = design.stages
    priced: dict[str, Any] = {"foresight": "submitted", "persistence_half_life_h": np.inf}
    priced |= {"settled": True, "horizon_h": 1, "look_ahead_h": 2, "may_decommit": False}
    stages = [*earlier, replace(look_ahead, name="hourly", **priced), look_ahead, real_time]
    as_before = gc.Settlement("stages", name="four-gates", stages=[x.name for x in design.markets])
    design = replace(design, stages=stages, settlements=["two", "multi", as_before])
    # The rules pay a silent farm alike for energy, unless a market curtails it. So their difference
    # needs only the run in which it corrects, and this method gives it for a farm of any size.
    given = {"design": design, "method": "price-taker"}
    return given | {"baseline": BASELINE, "treatments": {"none": _moves(EARLY)}}


def _small(**more: Any) -> dict[str, Any]:
    case = windy_case(364, 0.3)
    mover = max(case.renewables, key=lambda farm: farm.capacity_mw).name
    design = replace(small_design([0, 6, 12, 18]), gap=0.005)
    return {"case": case, "design": design, "accounts": [mover], **more}


def honesty() -> dict[str, Any]:
    """A first mover on the small system files a multiple of its news, and not the news itself."""
    small = _small()
    (mover,), early = small["accounts"], gc.UpdateFrom("00:00")
    grid = {f"policies.{mover}": {x: ScaledNews(early.stage, x) for x in (0, 0.5, 1.5, 2)}}
    return small | {"baseline": {"policies": {"wind": NEVER, mover: early}}, "grid": grid}


def share_map() -> dict[str, Any]:
    """A first mover on the small system, as its wind and its slow units vary."""
    small, early = _small(), gc.UpdateFrom("00:00")
    quick = {"0%": ["coal", "cc-1", "cc-2", "cc-3"], "28%": ["cc-1", "cc-2", "cc-3"], "63%": []}
    return small | {
        "baseline": {"policies": {"wind": NEVER}},
        "treatments": {"first": {"policies": {small["accounts"][0]: early}, "placebo": False}},
        "grid": {
            "slow units": {
                share: {f"case.thermal_units.{name}.notice_h": 0 for name in names}
                for share, names in quick.items()
            },
            "wind": {
                f"{share:.0%}": {"case.renewables": windy_case(364, share).renewables}
                for share in (0.1, 0.2, 0.3)
            },
        },
    }


def skill(market: str) -> dict[str, Any]:
    """Half the error on the small system, where all correct: plain, with a trader or hedged."""
    small, early = _small(warm_up_days=21 if market == "trader" else 1), gc.UpdateFrom("00:00")
    baseline: dict[str, Any] = {"policies": {"wind": early}}
    if market == "trader":
        baseline["policies"]["trader"] = gc.TradeSpread(bus="system", mw=150)
    if market == "hedging":
        # A later stage would otherwise cancel the spare units.
        baseline["design.stages.*.may_decommit"] = False
        baseline["design.stages.day-ahead"] = {"may_decommit": True, "scenarios": 5}
    better = {small["accounts"][0]: gc.WithSkill(policy=early, error_factor=0.5)}
    treatments = {"half the error": {"policies": better, "placebo": False}}
    return small | {"baseline": baseline, "treatments": treatments}


def _price_taker(case: gc.Case, design: gc.Design) -> dict[str, Any]:
    """The smallest wind farm stops correcting, at the prices of the run in which it alone does."""
    farms = [unit for unit in case.renewables if unit.technology == "wind"]
    mover = min(farms, key=lambda farm: farm.capacity_mw).name
    first = {"baseline": {"policies": {mover: NEVER}}, "policies": {mover: EARLY}}
    baseline = {"policies": {"wind": NEVER, mover: EARLY}}
    given = {"case": case, "design": design, "method": "price-taker"}
    return given | {"baseline": baseline, "treatments": {mover: first}}


def with_elia(path: str) -> dict[str, Any]:
    """High-wind with Elia's wind. Its first forecast is at 11:00, so day-ahead closes at noon."""
    design = gc.load_design("us-iso")
    stages = [replace(x, gate_h=-12, delay_h=12) if x.gate_h < -12 else x for x in design.stages]
    return _price_taker(gc.replace_wind("high-wind", path, **ELIA), replace(design, stages=stages))


def with_rts(path: str) -> dict[str, Any]:
    return _price_taker(gc.load_case(path), replace(gc.load_design("us-iso"), gap=0.02))


def _hours(folder: Path, runs: pd.DataFrame, rivals: str) -> tuple[pd.DataFrame, ...]:
    """By hour: each farm's news at the last market, its error after that, and the price's move."""
    parts = []
    for key in runs.query(f"treatment == '{rivals}, uplift = bounded' and role == 'treatment'").key:
        rows, prices = (
            pd.read_parquet(folder / key / f"{x}.parquet") for x in ("schedules", "prices")
        )
        prices = prices.query("product == 'energy'").assign(resource="price")
        rows = pd.concat([rows[rows["resource"].isin([MOVER, *RIVALS["all"]])], prices])
        rows["value"] = rows["available_mw"].fillna(rows["usd_per_mwh"])
        hourly = rows.groupby(["stage", rows["time"].dt.floor("h"), "resource"])["value"].mean()
        last = hourly.loc[["day-ahead", *GATES]].groupby(["time", "resource"]).last()
        parts.append(
            [(last - hourly["day-ahead"]).unstack(), (hourly["real-time"] - last).unstack()]
        )
    return tuple(map(pd.concat, zip(*parts, strict=True)))


def formula(found: gc.Comparison, folder: Path) -> pd.DataFrame:
    """What multi-settlement should add through prices: 24 hours of a slope times a covariance.

    Beside it is how much more it did add than when all rivals correct. We added that comparison
    after reading the results.
    """
    added = found.by_day.query('figure == "gain less two\'s, energy"')
    usd = added.pivot(index="date", columns="treatment", values="usd")
    news_mw, _ = _hours(folder / "runs", found.runs, "all")
    rows = []
    for label, correcting in RIVALS.items():
        _, later = _hours(folder / "runs", found.runs, label)
        slope = -np.polyfit(later.drop(columns="price").sum(axis=1), later["price"], 1)[0]
        silent = [name for name in RIVALS["all"] if name not in correcting]
        covariance = news_mw[MOVER].cov(news_mw[silent].sum(axis=1))
        beyond_usd = usd[f"{label}, uplift = bounded"] - usd["all, uplift = bounded"]
        row = {"rivals": label, "usd_per_mwh_per_mw": slope, "covariance_mw2": covariance}
        row |= {"variance_mw2": news_mw[MOVER].var(), "predicted_usd": 24 * slope * covariance}
        rows.append(row | describe(beyond_usd.to_numpy()))
    return pd.DataFrame(rows)


def draw_lead_time(found: gc.Comparison, path: Path) -> None:
    """The gain under each rule, and their difference, against how early the mover starts."""
    labels = [f"{name}, uplift = bounded" for name in ("none", *GATES[1:])]
    hours = [24 - x.gate_h for x in gc.load_design("us-iso").stages if x.name in GATES]
    rows = found.answer.set_index(["figure", "settlement", "treatment"])
    figure, (gain, difference) = new_figure(
        "What a first mover gains by correcting", 2, sharey=True
    )
    lines = {
        "Two-settlement": (gain, "gain", "two", -0.3),
        "Multi-settlement": (gain, "gain", "multi", 0.3),
        "Multi minus two": (difference, "gain less two's", "multi", 0),
    }
    handles = {}
    for at, (label, (panel, name, rule, shift_h)) in enumerate(lines.items(), 1):
        usd = rows.loc[[(name, rule, x) for x in labels]]
        bars = np.abs(usd[["low", "high"]].to_numpy().T - usd["mean"].to_numpy())
        look = {"marker": " osD"[at], **stroke(at)}
        handles[label] = panel.errorbar(np.add(hours, shift_h), usd["mean"], bars, **look)
        panel.axhline(0, color="black", linewidth=0.6)
        panel.set(xticks=hours, xlabel="Hours from its first correction\nto the end of the day")
    gain.set_ylabel(r"\$ a day, with 95% intervals")
    add_legend(figure, handles)
    figure.savefig(path, dpi=150)


def main(
    out: Path,
    workers: int = 1,
    *,
    parts: Sequence[str] = (),
    elia: str = "",
    rts: str = "",
    days: int = 120,
) -> None:
    """Run the parts. `elia` and `rts` are the paths of those data, and `days` caps every part."""
    known: dict[str, Callable[[], dict[str, Any]]] = {"timing": timing, "every-run": every_run}
    known |= {"honesty": honesty, "map": share_map}
    known |= {name: partial(skill, name) for name in ("plain", "trader", "hedging")}
    known |= {"elia": partial(with_elia, elia)} if elia else {}
    known |= {"rts": partial(with_rts, rts)} if rts else {}
    refuse_unknown("part, or one whose data is not given,", parts, known)
    for name in parts or known:
        folder = out / name
        asked = {"case": "high-wind", **known[name](), "days": min(days, DAYS[name])}
        if name in ("timing", "every-run", "elia"):
            # This is looser than the default, to fit more days into the time.
            asked["solver"] = gc.SolverOptions(gap=0.003)
        found = gc.compare(**asked, out=folder, workers=workers, progress=note)
        print(f"{name}\n\n{found}\n", flush=True)
        for table in ("answer", "by_day", "risk"):
            getattr(found, table).to_csv(out / f"{name}-{table}.csv", index=False)
        if name == "timing":
            formula(found, folder).to_csv(out / "formula.csv", index=False)
            draw_lead_time(found, out / "answer.png")
        if name == "map":
            gc.plot.heat_map(found, "difference").savefig(out / "map.png", dpi=150)


if __name__ == "__main__":
    run(main)
