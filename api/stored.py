"""Opens a folder of any kind that the product writes, and chooses what its report shows."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from gateclosure import plot
from gateclosure.agents.results import results as run
from gateclosure.agents.results.manifest import stored_design
from gateclosure.agents.results.store import MANIFEST, read_stored, refusing_damage
from gateclosure.common.display import Summary
from gateclosure.common.errors import InputError
from gateclosure.experiments.analysis.backtest import backtest_summary, read_backtest
from gateclosure.experiments.comparison.incentive_result import incentive_summary, read_curves
from gateclosure.experiments.comparison.result import comparison_summary, read_comparison_folder
from gateclosure.experiments.reports import report
from gateclosure.experiments.studies.herrero import SUMMARY_FILE, read_study, study_summary
from gateclosure.experiments.sweeps import sweep as sweeps
from gateclosure.experiments.sweeps.sweep import Sweep, sweep_summary
from gateclosure.experiments.timing.experiment import FOLDER_KIND, read_found
from gateclosure.experiments.timing.game import game_summary, read_game
from gateclosure.experiments.timing.shapley import share_summary

_DAMAGED = "its files are damaged or edited"


def _run_summary(results: run.Results) -> Summary:
    """With every account's pay, and not the suppliers' alone."""
    summary, suppliers = run.run_summary(results), results.resources["resource"].unique()
    others = run.pay_tables(run.pay_by_rule_usd(results).drop(suppliers), "other account")
    return replace(summary, tables={**summary.tables, **others})


def _run_figures(results: run.Results) -> list[Any]:
    of_suppliers = [plot.pay(results), plot.dispatch(results)] if len(results.resources) else []
    return [*of_suppliers, plot.prices(results), plot.timeline(stored_design(results.manifest))]


def _study_figures(study: Any) -> list[Any]:
    *figures, gains = study.figures().values()
    return [gains, *figures]


def _sweep_summary(sweep: Sweep, baseline: object = None) -> Summary:
    return sweep_summary(sweep.summary, sweep.table, baseline)


def _sweep_figures(sweep: Sweep) -> list[Any]:
    return [plot.sweep_costs(sweep)] if sweep.failed < sweep.runs else []


def _runs_summary(runs: Sweep) -> Summary:
    """The runs of a timing study that stored no result of its own, shown as a sweep."""
    summary = _sweep_summary(runs)
    caution = (
        "These are the folder's runs, by key: its work is unfinished, or its tables were not "
        "stored. Repeat the call that made it to get its result."
    )
    return replace(summary, cautions=[caution, *summary.cautions])


def _comparison_figures(found: Any) -> list[Any]:
    of_grid = [plot.heat_map(found)] if len(found.treatments.columns) > 2 else []
    return [*of_grid, plot.comparison(found)]


def _curves_figures(curves: Any) -> list[Any]:
    figures = [plot.incentives(curves)] if len(curves.answer) else []
    # With only two gates, a curve says no more than the answer's own figure.
    if not figures or len(curves.curves) > 2 * len(curves.alignment):
        figures.append(plot.incentive_curves(curves))
    return figures


class _Kind(NamedTuple):
    """How a kind of work is read, and what a report shows of it."""

    read: Callable[[Path], Any]
    summary: Callable[..., Summary]
    figures: Callable[[Any], list[Any]] = lambda _: []


_KINDS = {
    "run": _Kind(run.read_run, _run_summary, _run_figures),
    "study": _Kind(read_study, study_summary, _study_figures),
    "sweep": _Kind(sweeps.read_sweep_folder, _sweep_summary, _sweep_figures),
    "comparison": _Kind(read_comparison_folder, comparison_summary, _comparison_figures),
    "game": _Kind(read_game, game_summary, lambda game: [plot.payoff_table(game)]),
    "curves": _Kind(read_curves, incentive_summary, _curves_figures),
    "shares": _Kind(lambda folder: read_found(folder, "shares")["shares"], share_summary),
    "backtest": _Kind(read_backtest, backtest_summary, lambda found: [plot.backtest(found)]),
    "runs": _Kind(sweeps.read_runs_by_key, _runs_summary, _sweep_figures),
}


def read_results(folder: str | Path, kind: str | None = None) -> Any:
    """Open a folder as what the call that wrote it returned. An unfinished run gives its days.

    Args:
        folder: The `out` of a run, the study, a comparison, a sweep, a game, incentives,
            Shapley shares or a back-test.
        kind: In a folder that several studies share, "comparison", "game", "curves" or "shares".
            By default it is the first that is there. "runs" gives the runs as a sweep whose one
            axis is each run's `key`.
    """
    kinds = _kinds_in(path := Path(folder))
    if kind is not None and kind not in kinds:
        hint = "; make a run with `gateclosure run --out` or `simulate`" if kind == "run" else ""
        raise InputError(f"{folder} holds no {kind!r}, only {', '.join(map(repr, kinds))}{hint}")
    with refusing_damage(f"{path}: {_DAMAGED}"):
        return _KINDS[kind or kinds[0]].read(path)


def write_report(
    folder: str | Path, *, baseline: object = None, export: str | Path | None = None
) -> Path:
    """Write report.html, with a section for each study that a folder holds, and return its path.

    Args:
        folder: Any folder that `read_results` opens.
        baseline: For a sweep, the setting that the others are compared with: its label on the
            axis, or a list with its label on each. By default the first setting.
        export: A folder that gets each of the report's tables as CSV and LaTeX, and each figure as
            PDF, in place of any files of the same names. Default none.
    """
    kinds = _kinds_in(path := Path(folder))
    options = {} if baseline is None else {"baseline": baseline}
    if options and kinds != ["sweep"]:
        raise InputError(f"a baseline is for a sweep, and {folder} does not hold one")
    with refusing_damage(f"{path}: {_DAMAGED}"):
        # A timing study's bare runs are shown only if it has no result.
        sections = [_section(path, x, **options) for x in kinds if x != "runs" or len(kinds) == 1]
    if export is not None:
        report.export_parts(Path(export), sections)
    return report.write_page(path, sections)


def _section(folder: Path, kind: str, **options: object) -> report.Section:
    read, summary, figures = _KINDS[kind]
    result = read(folder)
    return summary(result, **options), figures(result), _made_with(folder, kind, result)


def _made_with(folder: Path, kind: str, result: Any) -> dict[str, Any]:
    """The settings that a report lists."""
    if kind in ("run", "study"):
        return _run_settings((result.runs["base"] if kind == "study" else result).manifest)
    manifest = read_stored(folder / MANIFEST)
    if kind in ("sweep", "runs", "backtest"):
        shown = ("axes", "stages", "currency", "inputs_hash", "versions")
        return {key: x for key, x in manifest.items() if key in shown}
    settings = read_found(folder, kind)["settings"]
    if "dates" in settings:
        # The days may be spread over the case, so a first day does not identify them.
        del settings["start"]
    return {**settings, "versions": manifest["versions"]}


def _run_settings(manifest: dict[str, Any]) -> dict[str, Any]:
    """With the MIP gap that was in force."""
    settings = manifest["settings"]
    design = {key: settings["design"][key] for key in ("name", "pricing", "uplift", "allocation")}
    solver = dict(settings["solver"])
    if solver["gap"] is None:
        solver["gap"] = settings["design"]["gap"]
    recorded = {key: manifest[key] for key in ("seed", "inputs_hash", "versions")}
    return {**settings, "design": design, "solver": solver, **recorded}


def _kinds_in(folder: Path) -> list[str]:
    if (folder / SUMMARY_FILE).is_file():
        return ["study"]
    kind = read_stored(folder / MANIFEST).get("kind", "run")
    if kind != FOLDER_KIND["kind"]:
        return [kind]
    return [*(name for name in _KINDS if (folder / f"{name}.json").is_file()), "runs"]
