"""What paired days found, in plain words and short tables."""

from collections.abc import Iterable, Iterator, Mapping
from math import isnan
from typing import Any

import pandas as pd

from gateclosure.common.display import Findings, dollars
from gateclosure.experiments.analysis.intervals import FEWEST_DAYS, top_days
from gateclosure.experiments.results.findings import audit_cautions, counted, readable
from gateclosure.experiments.timing.arms import PLACEBO_MW, percent
from gateclosure.experiments.timing.trials import CENT_USD

DIFFERENCE = "gain less two's"
PLACEBO_PENALTIES = "placebo saving, penalties"
_HEADLINE = {"saving": "the saving", "gain": "the gain under {}", DIFFERENCE: "{} less two"}
_MOST_DAYS = 10_000


def answer_findings(found: Mapping[str, Any]) -> Findings:
    """`found` has the fields of `Incentives`."""
    asked, days = found["question"], found["by_day"]["date"].nunique()
    names = asked["producers"]
    who = ", ".join(names) if len(names) <= 5 else counted(len(names), "producer")
    title = (
        f"{who} correcting from {asked['early']} against {asked['late']}: "
        f"{counted(days, 'day')} of {asked['case']} under {asked['design']}"
    )
    details = [
        _doubts(found["answer"], days),
        _noise(found),
        " ".join(_honesty(found["misreports"])),
        " ".join(_best(found["tuned"])),
    ]
    cautions = audit_cautions(found["audit_violations"])
    if found["days_with_lost_load"]:
        cautions.append(
            f"Load was shed on {counted(found['days_with_lost_load'], 'day')}, so the price of "
            "lost load is in these figures."
        )
    lead = " ".join(_lead(found["answer"], days))
    return Findings(title, lead, list(filter(None, details)), cautions, dict(_tables(found, days)))


def _rows(answer: pd.DataFrame, figure: str) -> list[Any]:
    return answer[answer["figure"] == figure].to_dict("records")


def _listed(phrases: Iterable[str]) -> str:
    *first, last = phrases
    return f"{', '.join(first)} and {last}" if first else last


def _amount(row: Any) -> str:
    span = "" if isnan(row["low"]) else f" ({dollars(row['low'])} to {dollars(row['high'])})"
    return dollars(row["mean"]) + span


def _with_margin(row: Any, name: str) -> str:
    half_usd = row[f"{name}_ci_usd"]
    return dollars(row[f"{name}_usd"]) + ("" if isnan(half_usd) else f" ± {dollars(half_usd)}")


def _lead(answer: pd.DataFrame, days: int) -> Iterator[str]:
    for row in _rows(answer, "saving"):
        yield f"The system saves {_amount(row)}."
    gains = (f"{_amount(row)} under {row['settlement']}" for row in _rows(answer, "gain"))
    yield f"The producers gain {_listed(gains)}."
    if beyond := [f"{row['settlement']} pays {_amount(row)}" for row in _rows(answer, DIFFERENCE)]:
        yield f"Beyond what two pays, {_listed(beyond)}."
    yield "These are means a day" + (", with 95% intervals." if days >= FEWEST_DAYS else ".")


def _doubts(answer: pd.DataFrame, days: int) -> str:
    if days < FEWEST_DAYS:
        return f"An interval needs {FEWEST_DAYS} days, so this says nothing of other days."
    unsure = []
    for figure, phrase in _HEADLINE.items():
        for row in _rows(answer, figure):
            if row["low"] <= 0 <= row["high"] and row["high"] - row["low"] > CENT_USD:
                needed = row["days_needed"]
                enough = f"{float(f'{needed:.2g}'):,.0f}" if needed <= _MOST_DAYS else "over 10,000"
                unsure.append(f"{phrase.format(row['settlement'])} ({enough} days)")
    if not unsure:
        return "No interval leaves a sign in doubt."
    return (
        f"These days cannot tell from zero {_listed(unsure)}. "
        "In brackets is about how many would, if the mean held."
    )


def _noise(found: Mapping[str, Any]) -> str:
    placebos = _rows(found["answer"], "placebo")
    if not placebos:
        return "Prices and charge rates are taken as given, so there is no saving and no placebo."
    daily = found["by_day"].set_index(["figure", "date"])["usd"].abs()
    swings_usd = daily["placebo"]
    words = (
        f"A placebo of {PLACEBO_MW} MW, too small to matter, moves pay by {_amount(placebos[0])} "
        f"under {placebos[0]['settlement']}, and by up to {dollars(swings_usd.max())} on one day "
        "under any rule. That is the noise in pay."
    )
    if (penalties_usd := daily[PLACEBO_PENALTIES][swings_usd.idxmax()]) >= 1:
        words += (
            f" On that day it also moved penalties by {dollars(penalties_usd)}, so the swing may "
            "come from a scarcity price and not from the solver."
        )
    return words


def _honesty(misreports: pd.DataFrame) -> Iterator[str]:
    for rule, tried in misreports.groupby("settlement", sort=False) if len(misreports) else ():
        best = tried.nlargest(1, "gain_usd").iloc[0]
        verdict = "beats the truth" if best["gain_usd"] > CENT_USD else "is the best misreport"
        if best["gain_ci_usd"] >= best["gain_usd"] > CENT_USD:
            verdict = "may beat the truth"
        cost = ""
        if not isnan(best["system_cost_usd"]):
            cost = f", and costs the system {_with_margin(best, 'system_cost')}"
        yield (
            f"Under {rule}, filing {percent(best['share'])} of the forecast {verdict}: "
            f"it gains {_with_margin(best, 'gain')}{cost}."
        )


def _best(tuned: pd.DataFrame) -> Iterator[str]:
    """Among rules too, only the days that choose may choose."""
    if tuned.empty:
        return
    chosen = tuned[tuned["is_chosen"]]
    for row in chosen.sort_values("choosing_excess_usd", key=abs).head(1).to_dict("records"):
        yield (
            f"Half of the days choose {row['settlement']} with {row['options']}. On the others "
            f"the gain less the saving is {_with_margin(row, 'excess')}, and the best misreport "
            f"gains {_with_margin(row, 'misreport')}."
        )
    if beaten := [x for x in tuned["settlement"].unique() if x not in set(chosen["settlement"])]:
        yield f"Under {_listed(beaten)}, a misreport beat the truth with every option tried."


def _tables(found: Mapping[str, Any], days: int) -> Iterator[tuple[str, pd.DataFrame]]:
    answer = found["answer"].drop(columns="days_needed")
    top_share = answer.pop("top_days_share")
    if days >= FEWEST_DAYS:
        answer[f"% from the top {counted(top_days(days), 'day')}"] = 100 * top_share
    is_short = answer["figure"].isin(list(_HEADLINE)) | (answer["settlement"] == "")
    yield "Dollars a day", readable(answer[is_short])
    rest = answer[~is_short].assign(x_usd=answer["mean"], x_ci_usd=answer["high"] - answer["mean"])
    yield "Beside the gain", _spread(rest, "x", ["settlement"], "figure")
    if len(lies := found["misreports"]):
        lies = lies.assign(filed=lies["share"].map(percent))
        yield "What a misreport gains", _spread(lies, "gain", ["filed"], "settlement")
    if len(tuned := found["tuned"]):
        cells = {x: tuned.apply(_with_margin, axis=1, args=(x,)) for x in ("excess", "misreport")}
        shown = tuned[["settlement", "options", "is_chosen"]].assign(**cells)
        yield "Options, on the days that report", shown
    if len(found["curves"]) > 2 * len(found["alignment"]):
        kept = found["curves"][found["curves"]["gate"] != found["question"]["late"]]
        points = ["producer", "gate"]
        alone = _spread(kept, "gain", points, "settlement")
        if kept["saving_usd"].notna().all():
            alone["saving"] = _spread(kept, "saving", points, "settlement").iloc[:, -1]
        yield "What each producer gains alone", alone


def _spread(table: pd.DataFrame, name: str, rows: list[str], columns: str) -> pd.DataFrame:
    """A figure with its margin, in the table's own order."""
    cells = table.assign(cell=table.apply(_with_margin, axis=1, args=(name,)))
    wide = cells.pivot_table("cell", rows, columns, aggfunc="first", sort=False, fill_value="")
    return wide.rename_axis(columns=None).reset_index()
