"""Reads a sweep from a TOML file. A comparison's file names its settings in the same way."""

from pathlib import Path
from typing import Any

from gateclosure.agents.policies.forecasting import WithSkill
from gateclosure.agents.policies.table import POLICIES
from gateclosure.cases.loading import BUILT_IN
from gateclosure.common.errors import InputError, refuse_unknown
from gateclosure.common.files import built, read_toml
from gateclosure.iso.solver.backends import SolverOptions

_SETTINGS = ("case", "design", "start", "days", "seed", "outages", "tables", "max_runs")
_SECTIONS = ("axes", "policies", "solver")


def read_sweep(path: str | Path) -> dict[str, Any]:
    """The arguments for `sweep`, from a file.

    Args:
        path: A TOML file. Paths in it count from its own folder, and it can name built-in policies
            only.
    """
    table = read_toml(path := Path(path))
    try:
        return _arguments(table, path.parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _arguments(table: dict[str, Any], folder: Path) -> dict[str, Any]:
    refuse_unknown("setting", table, (*_SETTINGS, *_SECTIONS))
    for key in table:
        if key in _SECTIONS and not isinstance(table[key], dict):
            raise InputError(f"write {key} under its own [{key}] heading")
    arguments = {key: setting_from(key, table[key], folder) for key in _SETTINGS if key in table}
    policies = table.get("policies", {})
    arguments["policies"] = {who: policy_from(row) for who, row in policies.items()}
    arguments["solver"] = built(SolverOptions, table.get("solver", {}))
    arguments["axes"] = axes = {}
    for name, values in _flattened(table.get("axes", {})):
        if not isinstance(values, list):
            raise InputError(
                f"axis {name!r} must be a list, as in [{values!r}]; single settings go above [axes]"
            )
        if name in axes:
            raise InputError(f"axis {name!r} is given twice")
        read = [setting_from(name, value, folder) for value in values]
        # A path is labelled as it was written, so that the sweep resumes from any folder.
        labelled = dict(zip(map(str, values), read, strict=True))
        axes[name] = labelled if name in ("case", "design") and len(labelled) == len(read) else read
    return arguments


def _flattened(table: dict[str, Any]) -> list[tuple[str, Any]]:
    """TOML reads `design.gap` without quotes as a table within a table."""
    pairs: list[tuple[str, Any]] = []
    for key, value in table.items():
        if isinstance(value, dict) and value:
            pairs += [(f"{key}.{inner}", leaf) for inner, leaf in _flattened(value)]
        else:
            pairs.append((key, value))
    return pairs


def setting_from(name: str, value: Any, folder: Path) -> Any:
    if isinstance(value, str):
        # The user's own case folder wins over a built-in case of the same name.
        if name == "case" and (value not in BUILT_IN or (folder / value / "case.toml").is_file()):
            # A misspelt built-in name stays a name, so that the error can suggest the right one.
            misspelt = not (folder / value).exists() and not Path(value).exists()
            return value if misspelt and Path(value).name == value else (folder / value).absolute()
        if name == "design" and value.lower().endswith(".toml"):
            return folder / value
    if name.startswith("policies.") and (
        (isinstance(value, dict) and "name" in value)
        or (isinstance(value, str) and (name.count(".") == 1 or name.endswith(".policy")))
    ):
        return policy_from(value)
    return value


def policy_from(row: object) -> Any:
    """A policy's name, or a table of its `name` and its settings."""
    settings = dict(row) if isinstance(row, dict) else {"name": row}
    if "name" not in settings:
        raise InputError(f'a policy needs a name, as in name = "Markup", and {row!r} has none')
    name: Any = settings.pop("name")
    refuse_unknown("policy", [name], POLICIES)
    if POLICIES[name] is WithSkill and "policy" in settings:
        settings["policy"] = policy_from(settings["policy"])
    return built(POLICIES[name], settings)
