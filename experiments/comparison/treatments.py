"""What a treatment may change, how a grid becomes treatments, and how a file states them."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from gateclosure.cases.case import Case
from gateclosure.common.errors import InputError, refuse_unknown
from gateclosure.common.files import built, read_toml
from gateclosure.experiments.runs.run import Run
from gateclosure.experiments.sweeps.grid import axis_points, changed_run
from gateclosure.experiments.sweeps.sweep_file import policy_from, setting_from
from gateclosure.iso.solver.backends import SolverOptions

# By name, what differs. A name may be dotted as a sweep's axis is, as in "design.pricing".
Changes: TypeAlias = Mapping[str, Any]

_MARKET = ("policies", "design", "case", "solver")
_OWN = ("baseline", "accounts", "placebo")
_MOST_POINTS = 1000


class Treatment(NamedTuple):
    """One comparison. Each of its changes is made on top of those before it."""

    # What its own baseline changes of the common one, and then what it changes of that.
    baseline: tuple[Changes, ...]
    changes: tuple[Changes, ...]
    accounts: Sequence[str] | None
    has_placebo: bool
    # Its place on each axis of the grid.
    cell: Mapping[str, Any]


def plan_treatments(treatments: object, grid: object, accounts: object) -> dict[str, Treatment]:
    """By label: each treatment in each cell of the grid, or with no treatments, the cells."""
    treatments, grid = _mapping("treatments", treatments), _mapping("grid", grid)
    if not (treatments or grid):
        raise InputError("give at least one treatment, or a grid, to compare with the baseline")
    found = {}
    for (label, given), *points in product(
        treatments.items() or [("", {})], *(_axis(name, x) for name, x in grid.items())
    ):
        where = f"treatment {label!r}"
        own = _mapping(where, given)
        changes = checked(where, {k: x for k, x in own.items() if k not in _OWN}, _OWN)
        baseline = checked(f"the baseline of {where}", own.get("baseline"))
        if not isinstance(has_placebo := own.get("placebo", True), bool):
            raise InputError(f"{where}: placebo must be true or false, not {has_placebo!r}")
        cell = {name: point for name, (point, _) in zip(grid, points, strict=True)}
        in_cell = tuple(settings for _, settings in points)
        labels = [str(label)] * bool(treatments) + [f"{name} = {x}" for name, x in cell.items()]
        found[", ".join(labels)] = Treatment(
            (*in_cell, baseline) if treatments else (),
            (changes,) if treatments else in_cell,
            _names(own.get("accounts", accounts)),
            has_placebo,
            cell,
        )
    return found


def checked(where: str, changes: object, others: Sequence[str] = ()) -> Changes:
    """The changes, with any table of a design's, case's or solver's fields as dotted names."""
    found: dict[str, Any] = {}
    for name, value in _mapping(where, changes).items():
        if not _is_setting(name):
            raise InputError(
                f"{where} can have {', '.join([*_MARKET, *others])}, but not {name!r}; a "
                "participant's policy goes under policies"
            )
        is_policy = name.startswith("policies")
        found.update([(name, value)] if is_policy else _dotted(name, value))
    _mapping(f"the policies of {where}", found.get("policies"))
    return found


def applied(run: Run, layers: Sequence[Changes], cases: dict[object, Case]) -> Run:
    """The run with each of these changes in turn. `cases` keeps the cases that were made."""
    for changes in layers:
        dotted = dict(changes)
        base = {name: getattr(run, name) for name in (*_MARKET, "start", "days")}
        base["policies"] = {**run.policies, **dotted.pop("policies", {})}
        run = changed_run(base, dotted, cases)
    return run


def _mapping(what: str, value: object) -> Mapping[Any, Any]:
    if not isinstance(value, Mapping | None):
        raise InputError(f"{what} must map names to values, and is {value!r}")
    return value or {}


def _names(accounts: Any) -> Sequence[str] | None:
    if accounts is not None and (not isinstance(accounts, list | tuple) or not accounts):
        raise InputError(f"accounts must be a list of one or more names, not {accounts!r}")
    return accounts


def _is_setting(name: object) -> bool:
    return isinstance(name, str) and name.partition(".")[0] in _MARKET


def _dotted(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    # A table with a `method` is a whole rule.
    if isinstance(value, Mapping) and value and "method" not in value:
        for field, inner in value.items():
            yield from _dotted(f"{name}.{field}", inner)
    else:
        yield name, value


def _axis(name: str, values: Any) -> list[tuple[Any, Changes]]:
    """Each point's label and changes. An axis that names no setting maps labels to changes."""
    if _is_setting(name):
        return [(label, {name: x}) for label, x in axis_points(name, values, _MOST_POINTS)]
    if not (isinstance(values, Mapping) and values):
        raise InputError(
            f"the grid's axis {name!r} must begin with one of {', '.join(_MARKET)}, as "
            "'design.pricing' does, or else map labels to changes"
        )
    return [(label, checked(f"{name} = {label}", x)) for label, x in values.items()]


_SETTINGS = ("case", "design", "start", "days", "accounts", "settlements", "method", "seeds")
_SETTINGS += ("seed", "warm_up_days", "precision_usd")  # type: ignore[assignment]


def read_comparison(path: str | Path) -> dict[str, Any]:
    """The arguments for `compare`, from a file.

    Args:
        path: A TOML file. Paths in it count from its own folder, and it can name built-in policies
            only.
    """
    table, folder = read_toml(path := Path(path)), path.parent
    try:
        refuse_unknown("setting", table, (*_SETTINGS, "baseline", "treatments", "grid", "solver"))
        if "case" not in table:
            raise InputError('give a case above the first heading, as in case = "high-wind"')
        found = {key: setting_from(key, table[key], folder) for key in _SETTINGS if key in table}
        if "seed" in found:
            if "seeds" in found:
                raise InputError("give seed or seeds, and not both")
            found["seeds"] = [found.pop("seed")]
        treatments = _mapping("treatments", table.get("treatments"))
        return found | {
            "solver": built(SolverOptions, dict(_mapping("solver", table.get("solver")))),
            "baseline": _from_file("the baseline", table.get("baseline"), folder),
            "treatments": {
                label: _from_file(f"treatment {label!r}", x, folder)
                for label, x in treatments.items()
            },
            "grid": dict(_grid_from_file(_mapping("grid", table.get("grid")), folder)),
        }
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _from_file(where: str, table: object, folder: Path) -> dict[str, Any]:
    found = {name: setting_from(name, x, folder) for name, x in _mapping(where, table).items()}
    if "policies" in found:
        policies = _mapping(f"the policies of {where}", found["policies"])
        found["policies"] = {who: policy_from(row) for who, row in policies.items()}
    if "baseline" in found:
        found["baseline"] = _from_file(f"the baseline of {where}", found["baseline"], folder)
    return found


def _grid_from_file(grid: Mapping[str, Any], folder: Path) -> Iterator[tuple[str, Any]]:
    for name, values in grid.items():
        if _is_setting(name) or not isinstance(values, dict):
            for path, x in _dotted(name, values):
                yield path, [setting_from(path, v, folder) for v in x] if type(x) is list else x
        else:
            yield name, {k: _from_file(f"{name} = {k}", x, folder) for k, x in values.items()}
