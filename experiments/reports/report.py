"""One self-contained HTML page from a folder of stored results, and its parts as files."""

import re
from base64 import b64encode
from dataclasses import replace
from pathlib import Path
from typing import Any

import matplotlib
import pandas as pd

from gateclosure.agents.results.manifest import stored_design
from gateclosure.agents.results.results import Results, pay_by_rule_usd, pay_tables, run_summary
from gateclosure.agents.results.store import MANIFEST, REPORT, read_stored, write_atomically
from gateclosure.cases.tables.cells import defuse
from gateclosure.common import display
from gateclosure.common.display import Summary, capitalised, in_words, rule_label
from gateclosure.experiments.analysis.backtest import Backtest, backtest_summary
from gateclosure.experiments.comparison.incentive_result import Incentives, incentive_summary
from gateclosure.experiments.comparison.result import Comparison, comparison_summary
from gateclosure.experiments.reports.comparison_figures import (
    comparison,
    heat_map,
    incentive_curves,
    incentives,
)
from gateclosure.experiments.reports.experiment_figures import (
    backtest,
    payoff_table,
    sweep_costs,
)
from gateclosure.experiments.reports.figure_style import Figure, fit_to_phone
from gateclosure.experiments.reports.input_figures import timeline
from gateclosure.experiments.reports.market_figures import dispatch, pay, prices
from gateclosure.experiments.sweeps.summary import finished_runs, sweep_summary
from gateclosure.experiments.sweeps.sweep import Sweep
from gateclosure.experiments.timing.experiment import read_found
from gateclosure.experiments.timing.game import Game, game_summary
from gateclosure.experiments.timing.shapley import share_summary

# The summary, the figures, and what the results were made with.
Section = tuple[Summary, list[Figure], dict[str, Any]]
_YES_NO = {"True": "yes", "False": "no", "None": "none"}


def write_page(folder: Path, sections: list[Section]) -> Path:
    """Write report.html into a folder, and return its path. The figures are left narrow."""
    shown = [
        {"summary": summary, "images": map(_image, figures), "settings": _settings_table(settings)}
        for summary, figures, settings in sections
    ]
    text = display.render("report.html", sections=shown)
    write_atomically(folder / REPORT, lambda path: path.write_text(text, "utf-8", "replace"))
    return folder / REPORT


def export_parts(folder: Path, sections: list[Section]) -> None:
    """Write each table as CSV and LaTeX, and each figure as PDF, with numbers and captions."""

    def stem(kind: str, number: int, caption: str) -> Path:
        words = re.findall("[a-z0-9]+", caption.lower().replace("'", ""))
        return folder / "-".join([kind, str(number), *words[:6]])

    folder.mkdir(parents=True, exist_ok=True)
    tables = [x for summary, _, _ in sections for x in summary.tables.items() if len(x[1])]
    for number, (caption, table) in enumerate(tables, 1):
        path = stem("table", number, caption)
        # A spreadsheet would run a name such as =A1 as a formula.
        safe = table.map(lambda x: defuse(x) if isinstance(x, str) else x).rename(columns=defuse)
        safe.to_csv(path.with_suffix(".csv"), index=False, encoding="utf-8-sig")
        path.with_suffix(".tex").write_text(_latex(table), "utf-8")
    # Publishers refuse the Type 3 fonts that matplotlib embeds by default.
    with matplotlib.rc_context({"pdf.fonttype": 42}):
        for number, figure in enumerate((x for _, figures, _ in sections for x in figures), 1):
            figure.savefig(stem("figure", number, figure.get_suptitle()).with_suffix(".pdf"))


def _latex(table: pd.DataFrame) -> str:
    """A booktabs tabular, rounded as the page is."""
    columns = display.text_columns(table)
    cells = pd.DataFrame([x.cells for x in columns], [x.heading for x in columns]).T
    aligned = "".join("r" if x.is_number else "l" for x in columns)
    text = cells.to_latex(index=False, escape=True, column_format=aligned)
    # pandas leaves these: LaTeX prints them as other signs, or takes them as options of a new row.
    signs = {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
    return re.sub(r"(?m)^(?=[\[*])", "{}", text.translate(str.maketrans(signs)))


def run_section(results: Results, folder: Path) -> Section:
    """A run's summary, with every account's pay, the dispatch, prices and the design's gates."""
    summary, usd, units = run_summary(results), pay_by_rule_usd(results), results.resources
    others = pay_tables(usd.drop(units["resource"].unique()), "other account")
    figures = [prices(results), timeline(stored_design(results.manifest))]
    if len(units):
        figures = [pay(results), dispatch(results), *figures]
    tables = {**summary.tables, **others}
    return replace(summary, tables=tables), figures, made_with(results.manifest)


def sweep_section(sweep: Sweep, folder: Path, baseline: object = None) -> Section:
    figures = [sweep_costs(sweep)] if len(finished_runs(sweep.summary)) else []
    return sweep_summary(sweep.summary, sweep.table, baseline), figures, _in_manifest(folder)


def backtest_section(result: Backtest, folder: Path) -> Section:
    return backtest_summary(result), [backtest(result)], _in_manifest(folder)


def _in_manifest(folder: Path) -> dict[str, Any]:
    """Those of an experiment's settings that its manifest records."""
    shown = ("axes", "stages", "currency", "inputs_hash", "versions")
    return {key: x for key, x in read_stored(folder / MANIFEST).items() if key in shown}


def game_section(game: Game, folder: Path) -> Section:
    return game_summary(game), [payoff_table(game)], _timing_settings(folder, "game")


def comparison_section(found: Comparison, folder: Path) -> Section:
    figures = [comparison(found)]
    if len(found.treatments.columns) > 2:
        figures.insert(0, heat_map(found))
    return comparison_summary(found), figures, _timing_settings(folder, "comparison")


def curves_section(curves: Incentives, folder: Path) -> Section:
    figures = [incentives(curves)] if len(curves.answer) else []
    # With only two gates, a curve says no more than the answer's own figure.
    if not figures or len(curves.curves) > 2 * len(curves.alignment):
        figures.append(incentive_curves(curves))
    return incentive_summary(curves), figures, _timing_settings(folder, "curves")


def shares_section(shares: pd.DataFrame, folder: Path) -> Section:
    return share_summary(shares), [], _timing_settings(folder, "shares")


def runs_section(runs: Sweep, folder: Path) -> Section:
    """The runs of a timing study that stored no result of its own, shown as a sweep."""
    summary, figures, settings = sweep_section(runs, folder)
    caution = (
        "These are the folder's runs, by key: its work is unfinished, or its tables were not "
        "stored. Repeat the call that made it to get its result."
    )
    return replace(summary, cautions=[caution, *summary.cautions]), figures, settings


def _timing_settings(folder: Path, kind: str) -> dict[str, Any]:
    versions = read_stored(folder / MANIFEST)["versions"]
    settings = read_found(folder, kind)["settings"]
    if "dates" in settings:
        # The days may be spread over the case, so a first day does not identify them.
        del settings["start"]
    return {**settings, "versions": versions}


def made_with(manifest: dict[str, Any]) -> dict[str, Any]:
    """The settings that a report lists for a run, with the MIP gap that was in force."""
    settings = manifest["settings"]
    design = {key: settings["design"][key] for key in ("name", "pricing", "uplift", "allocation")}
    solver = dict(settings["solver"])
    if solver["gap"] is None:
        solver["gap"] = settings["design"]["gap"]
    recorded = {key: manifest[key] for key in ("seed", "inputs_hash", "versions")}
    return {**settings, "design": design, "solver": solver, **recorded}


def _settings_table(settings: dict[str, Any]) -> pd.DataFrame:
    def text(value: object, key: str) -> str:
        if isinstance(value, dict):
            # These keys are the user's own names.
            name = str if key in ("axes", "policies", "early_cost_usd_a_day") else in_words
            given = (f"{name(at)}: {text(x, at)}" for at, x in value.items() if x is not None)
            return "; ".join(given) or "none"
        if isinstance(value, list):
            return ", ".join(text(x, key) for x in value) or "none"
        shown = f"{value:.10g}" if isinstance(value, float) else str(value)
        is_rule = key.endswith("settlements")
        return rule_label(shown) if is_rule else _YES_NO.get(shown, shown)

    rows = [(capitalised(in_words(key)), text(value, key)) for key, value in settings.items()]
    return pd.DataFrame(rows, columns=["Setting", "Value"])


def _image(figure: Figure) -> dict[str, Any]:
    """A figure's title, its width in inches, and its PNG in base 64: as drawn, and for a phone."""

    title, wide = figure.get_suptitle().replace(r"\$", "$"), figure._repr_png_()
    image = {"title": title, "wide": b64encode(wide).decode(), "wide_in": figure.get_figwidth()}
    fit_to_phone(figure)
    return image | {"narrow": b64encode(figure._repr_png_()).decode()}
