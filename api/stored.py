"""Opens a folder of any kind that the product writes."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from gateclosure.agents.results.results import read_run
from gateclosure.agents.results.store import MANIFEST, read_stored, refusing_damage
from gateclosure.common.errors import InputError
from gateclosure.experiments.analysis.backtest import read_backtest
from gateclosure.experiments.comparison.incentive_result import read_curves
from gateclosure.experiments.comparison.result import read_comparison_folder
from gateclosure.experiments.reports import report
from gateclosure.experiments.studies.herrero import SUMMARY_FILE, Study, read_study, study_summary
from gateclosure.experiments.sweeps.sweep import read_runs_by_key, read_sweep_folder
from gateclosure.experiments.timing.experiment import FOLDER_KIND, read_found
from gateclosure.experiments.timing.game import read_game

_DAMAGED = "its files are damaged or edited"


def _study_section(study: Study, folder: Path) -> report.Section:
    *figures, gains = study.figures().values()
    return study_summary(study), [gains, *figures], report.made_with(study.runs["base"].manifest)


# How each kind of work is read, and how a report shows it.
_KINDS: dict[str, tuple[Callable[[Path], Any], Callable[..., report.Section]]] = {
    "run": (read_run, report.run_section),
    "study": (read_study, _study_section),
    "sweep": (read_sweep_folder, report.sweep_section),
    "comparison": (read_comparison_folder, report.comparison_section),
    "game": (read_game, report.game_section),
    "curves": (read_curves, report.curves_section),
    "shares": (lambda folder: read_found(folder, "shares")["shares"], report.shares_section),
    "backtest": (read_backtest, report.backtest_section),
    "runs": (read_runs_by_key, report.runs_section),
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
        raise InputError(f"{folder} holds no {kind!r}, only {', '.join(map(repr, kinds))}")
    with refusing_damage(f"{path}: {_DAMAGED}"):
        read, _ = _KINDS[kind or kinds[0]]
        return read(path)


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
        shown = [_KINDS[kind] for kind in kinds if kind != "runs" or len(kinds) == 1]
        sections = [section(read(path), path, **options) for read, section in shown]
    if export is not None:
        report.export_parts(Path(export), sections)
    return report.write_page(path, sections)


def _kinds_in(folder: Path) -> list[str]:
    if (folder / SUMMARY_FILE).is_file():
        return ["study"]
    kind = read_stored(folder / MANIFEST).get("kind", "run")
    if kind != FOLDER_KIND["kind"]:
        return [kind]
    return [*(name for name in _KINDS if (folder / f"{name}.json").is_file()), "runs"]
