"""Summarises a sweep in words and tables. Seeds are repeats, and other axes make a setting."""

import re
from collections.abc import Callable
from functools import partial

import pandas as pd

from gateclosure.agents.results import summary as words
from gateclosure.cases.profile import Floats
from gateclosure.common.display import Summary, dollars, rule_label, signed
from gateclosure.common.errors import refuse_unknown
from gateclosure.experiments.analysis.intervals import estimate, half_width

_MOST_NAMED = 4
_COST, _CHANGE = "System cost", ["change_usd", "change_ci_usd"]
# Gives one table of every run, by its name.
Tables = Callable[[str], pd.DataFrame]


def every_axis(summary: pd.DataFrame) -> list[str]:
    return list(summary.columns[1 : list(summary.columns).index("settlement")])


def setting_axes(summary: pd.DataFrame) -> list[str]:
    axes = every_axis(summary)
    return [axis for axis in axes if axis != "seed"] or axes


def finished_rules(summary: pd.DataFrame) -> list[str]:
    """The settlement rules of the runs that did not fail."""
    return list(summary["settlement"][summary["error"] == ""].unique())


def finished_runs(summary: pd.DataFrame) -> pd.DataFrame:
    """A row per run that did not fail."""
    rows = summary[summary["error"] == ""]
    if rows.empty:
        return rows
    uplift = rows.pivot(index="run", columns="settlement", values="uplift_usd")
    runs = rows.drop_duplicates("run").join(
        uplift.add_prefix("uplift_").add_suffix("_usd"), on="run"
    )
    labels = runs[setting_axes(summary)].astype(str).itertuples(index=False)
    return runs.assign(
        setting=[", ".join(label) for label in labels],
        # Without its penalties, a run that sheds load would look cheap.
        system_cost_usd=runs["cost"] + runs["penalty_usd"],
    )


def daily_comparison(summary: pd.DataFrame, table: Tables, baseline: object = None) -> pd.DataFrame:
    """System cost and producers' pay, against a baseline. `Sweep.against` gives the details."""
    axes = [axis for axis in every_axis(summary) if axis not in ("seed", "start")]
    runs = summary[summary["error"] == ""].drop_duplicates("run").set_index("run")
    labels = [", ".join(row) or "all" for row in runs[axes].astype(str).to_numpy()]
    settings = list(dict.fromkeys([_baseline(baseline, labels), *labels]))
    days, pay = table("days"), table("pay")
    parts = [days.assign(figure=_COST, usd=days["cost_usd"] + days["penalty_usd"])]
    # Release 0.1.0 did not mark them.
    if "is_producer" in pay:
        own = pay[pay["is_producer"].fillna(False).astype(bool)]
        who = own["participant"] if own["participant"].nunique() <= _MOST_NAMED else "all producers"
        rule = own["settlement"].map(rule_label).astype(str)
        parts.append(own.assign(figure="Pay of " + who + " under " + rule, usd=own["pay_usd"]))
    usd = pd.concat(parts).groupby(["figure", "run", "date"], sort=False)["usd"].sum().reset_index()
    usd = usd.join(
        runs.assign(setting=labels, seed=runs.get("seed", 0))[["setting", "seed"]], on="run"
    )
    rows = []
    for figure, own in usd.groupby("figure", sort=False):
        by_day = own.pivot_table("usd", ["date", "seed"], "setting").reindex(columns=settings)
        for setting, daily_usd in by_day.dropna(axis=1, how="all").items():
            row = {"figure": figure, "setting": setting, "mean_usd": daily_usd.mean()}
            change_usd = (daily_usd - by_day[settings[0]]).dropna().groupby("date").mean()
            if setting != settings[0] and len(change_usd):
                row |= estimate("change", change_usd.to_numpy(), over_days=True)
            rows.append(row)
    return pd.DataFrame(rows, columns=["figure", "setting", "mean_usd", *_CHANGE])


def _baseline(given: object, labels: list[str]) -> str:
    """The label of the setting that the user named, where 2 is as good as 2.0."""
    if given is None:
        return labels[0]
    label = ", ".join(map(str, given)) if isinstance(given, list | tuple) else str(given)
    whole = partial(re.sub, r"(?<=\d)\.0(?=,|$)", "")
    known = {whole(x): x for x in labels} | {x: x for x in labels}
    refuse_unknown("baseline", [label := label if label in known else whole(label)], known)
    return known[label]


def sweep_summary(
    summary: pd.DataFrame, table: Tables | None = None, baseline: object = None
) -> Summary:
    """A sweep in words and tables. With `table`, its settings are compared day by day."""
    axes, runs = setting_axes(summary), finished_runs(summary)
    failed = summary[summary["error"] != ""].drop_duplicates("run")
    named = ", ".join(axes)
    title = f"A sweep of {words.counted(summary['run'].nunique(), 'run')} over {named}"
    failures = {"Failed runs": failed[[*every_axis(summary), "error"]].astype(str)}
    if runs.empty:
        return Summary(title, "Every run failed.", tables=failures)
    cautions = _cautions(runs, axes, len(failed))
    uplifts = words.uplift_headings(finished_rules(summary))
    columns = ["system_cost_usd", "penalty_usd", *uplifts, "gap_usd"]
    groups = _on_shared_seeds(runs).groupby("setting", sort=False)
    means = groups[columns].mean().assign(runs=groups.size())
    means = means.sort_values("system_cost_usd", kind="stable")
    low, high = means.index[[0, -1]]
    low_usd, high_usd = means["system_cost_usd"].iloc[[0, -1]]
    details = ["System cost is production cost plus penalties, as a mean over any seeds."]
    lead = f"A run's system cost is {dollars(low_usd)} for every value of {named}."
    if high_usd - low_usd >= 0.005:
        lead = (
            f'A run\'s system cost ranges from {dollars(low_usd)}, with "{low}", to '
            f'{dollars(high_usd)}, with "{high}".'
        )
        if high_usd - low_usd <= means["gap_usd"].iloc[[0, -1]].max():
            cautions.append("That range is within the MIP gaps; confirm it at a tighter gap.")
        if "seed" in runs and "seed" not in axes:
            by_seed = runs.pivot_table("system_cost_usd", "seed", "setting")
            if len(paired_usd := (by_seed[high] - by_seed[low]).dropna().to_numpy()) > 1:
                details.append(_over_seeds(paired_usd))
                if abs(paired_usd.mean()) <= half_width(paired_usd):
                    cautions.append("The 95% interval of that range includes zero.")
    tables = {"Each setting's mean, cheapest first": means.reset_index()}
    if table:
        daily = daily_comparison(summary, table, baseline)
        lead += _against_baseline(daily)
        tables["A day's mean, and its change from the baseline"] = daily
    if "seed" in runs and "seed" not in axes:
        tables["Each run"] = runs[["setting", "seed", *columns]].astype({"seed": str})
    shown = {x: words.readable(y, uplifts).rename(columns=uplifts) for x, y in tables.items()}
    return Summary(title, lead, details, cautions, shown | failures)


def _on_shared_seeds(runs: pd.DataFrame) -> pd.DataFrame:
    """The runs of the seeds that every setting finished, or all of them if there is none."""
    if "seed" not in runs:
        return runs
    is_shared = runs.groupby("seed")["setting"].transform("nunique") == runs["setting"].nunique()
    return runs[is_shared] if is_shared.any() else runs


def _against_baseline(daily: pd.DataFrame) -> str:
    """A sentence on each setting's cost, or on the cheapest and dearest if there are many."""
    rows = daily[daily["figure"] == _COST].dropna(subset="change_usd").sort_values("change_usd")
    rows = rows if len(rows) <= 3 else rows.iloc[[0, -1]]
    phrases = []
    for setting, usd, half_usd in rows[["setting", *_CHANGE]].to_numpy():
        amount = f"{{}} ± {dollars(half_usd)} a day" if half_usd >= 0.005 else "{} a day"
        verb = signed(usd, f"costs the system {amount} more", f"saves {amount}", "costs the same")
        phrases.append(f'"{setting}" {verb}')
    baseline = daily["setting"][0]
    return f' Against "{baseline}", {words.in_a_sentence(phrases)}.' if phrases else ""


def _cautions(runs: pd.DataFrame, axes: list[str], failed: int) -> list[str]:
    cautions = words.audit_cautions(runs["audit_violations"].sum())
    if failed:
        cautions.append(
            f"{words.counted(failed, 'run')} failed. Settings are compared on the seeds that they "
            "all finished, if there are any."
        )
    if unlike := [axis for axis in axes if axis in ("case", "days", "start")]:
        cautions.append(
            f"The runs differ in {' and '.join(unlike)}, so costs are not like for like."
        )
    if penalised := int((runs["penalty_usd"] >= 0.005).sum()):
        cautions.append(f"Penalties, as for lost load, arose in {words.counted(penalised, 'run')}.")
    return cautions


def _over_seeds(paired_usd: Floats) -> str:
    """How far apart the dearest and cheapest settings are, from their difference by seed."""
    text = f"Over {len(paired_usd)} seeds, the extremes differ by {dollars(paired_usd.mean())}"
    if (half_usd := half_width(paired_usd)) > 0:
        caveat = "with no allowance for having picked them"
        return f"{text} ± {dollars(half_usd)} (95%, {caveat})."
    return f"{text}. The seeds do not move that, so they give no interval."
