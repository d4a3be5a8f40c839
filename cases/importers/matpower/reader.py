"""Reads a MATPOWER case as its DC optimal power flow sees it.

A .m file is a program, whose matrices are read here without running it. `Pd` and `Gs` make a bus's
load, and `load_shape` scales `Pd` alone.

A branch keeps its phase shift. Its `r`, and its `x` times the tap, move from `baseMVA` to 100 MVA.
Its limit is `rateA`, or the flow that `angmin` and `angmax` imply if that is lower. Its emergency
limit is `rateC`, or `rateB` if that is 0. A `dcline` is a link, as after `toggle_dcline`, with
`LOSS0` as a load at its `to` bus and any least flow as a fixed transfer that the link's own flow
leaves out.

Generators are in generators.py. A generator's hourly ramp is twice `RAMP_30`, and an infinite
`Pmax` is twice the sum of all demand and all finite limits. If quadratic costs would add more than
4,000 blocks, their tolerance is doubled until they do not.
"""

import re
from collections.abc import Mapping
from contextlib import suppress
from math import inf, isclose, isfinite, radians
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.cluster.hierarchy import DisjointSet

from gateclosure.cases.case import Case
from gateclosure.cases.fields import is_real
from gateclosure.cases.grid import BASE_MVA, Bus, Line, Link
from gateclosure.cases.importers.draft import Import, check_blocks
from gateclosure.cases.importers.matpower.generators import DEFAULT_BLOCKS, add_generators
from gateclosure.cases.profile import Floats, Profile
from gateclosure.cases.tables.cells import cell_text
from gateclosure.common.errors import InputError, import_extra
from gateclosure.common.files import read_text
from gateclosure.common.limits import MAX_BUSES, MAX_CASE_FILE_BYTES, MAX_ROWS, check_count

# The columns used, counted from 1 as in MATPOWER's caseformat.
_COLUMNS = {
    "bus": {"number": 1, "type": 2, "pd": 3, "gs": 5, "area": 7},
    "gen": {"bus": 1, "status": 8, "pmax": 9, "pmin": 10, "ramp_30": 19},
    "branch": {
        **{"fbus": 1, "tbus": 2, "r": 3, "x": 4, "rate_a": 6, "rate_b": 7, "rate_c": 8},
        **{"tap": 9, "shift": 10, "status": 11, "angmin": 12, "angmax": 13},
    },
    "dcline": {"fbus": 1, "tbus": 2, "status": 3, "pmin": 10, "pmax": 11, "loss0": 16, "loss1": 17},
}
_LEAST_WIDTH = {"bus": 13, "gen": 10, "branch": 11, "dcline": 17, "gencost": 5}
# Fields that have no bearing on a DC flow: labels, and what a solver adds to a case it has solved.
_PASSED_OVER = re.compile(
    "version|baseMVA|(bus|gen|branch)_name|gentype|genfuel|areas"
    "|success|et|f|x|mu|var|lin|nln|nle|nli|om|raw|order"
)
_REFERENCE, _ISOLATED = 3, 4
# Far below any real line's, yet large enough to leave shift factors accurate.
_TIE_REACTANCE_PU = 1e-6
_TEXT_OR_COMMENT = re.compile(r"""('[^'\n]*'|"[^"\n]*")|[%#].*""")
_FUNCTION = re.compile(r"\s*function\s+(\w+)\s*=[^\n]*")
_ASSIGNMENT = re.compile(
    r"""\s*(\w+)\.([\w.]+)\s*=\s*(\[[^][]*\]|\{[^{}]*\}|'[^'\n]*'|"[^"\n]*"|[-+.\deE]+)"""
    r"[^\S\n]*(?:;|\n|\Z)"
)
_END = re.compile(r"[\s;]*(?:(?:end|return)[\s;]*)?\Z")


def case_from_matpower(
    source: str | Path | Mapping[str, Any],
    *,
    load_shape: ArrayLike | Profile = (1.0,) * 24,
    blocks: int = DEFAULT_BLOCKS,
    approximate: bool = False,
) -> Case:
    """Reads a MATPOWER case as its DC optimal power flow sees it.

    The import is exact, apart from quadratic costs, or it is refused. A `DataWarning` lists
    whatever was recast or approximated.

    Args:
        source: A .m file, which is never run, or a dict of its matrices.
        load_shape: A multiplier of each bus's demand for each hour, or a `Profile`. By default one
            flat day.
        blocks: How many equal blocks a quadratic cost becomes. The default ten are split further,
            to price within 0.5%.
        approximate: Whether to accept a case whose costs and prices could differ from MATPOWER's,
            because it holds something that we cannot. Default false, which refuses such a case.

    Raises:
        InputError: If the case cannot be read, or not exactly. The message lists each cause.
    """
    check_blocks(blocks)
    shape = load_shape if isinstance(load_shape, Profile) else Profile(load_shape)
    if isinstance(source, Mapping):
        mpc, name, origin = source, "case", "a MATPOWER case"
    else:
        path = Path(source)
        mpc, name, origin = _read_mpc(path), path.stem, f"MATPOWER's {path.name}"
    if str(mpc.get("version", "2")) != "2":
        raise InputError(f"{origin}: is of version {mpc['version']}, and only version 2 is read")
    into = Import(origin, shape.step_minutes)
    for field in map(str, mpc):
        if field not in _LEAST_WIDTH and not _PASSED_OVER.fullmatch(field):
            into.lose("fields that are not read", field)

    buses = _table(mpc, "bus", origin)
    check_count(origin, len(buses), MAX_BUSES, "buses")
    types = _rows(buses[["number", "type"]], "bus", origin)
    isolated = {bus.number for bus in types if bus.type == _ISOLATED}
    for bus in _rows(buses[buses["type"] != _ISOLATED], "bus", origin):
        number = cell_text(bus.number)
        into.add(Bus(name=number, zone=cell_text(bus.area)))
        if bus.pd or bus.gs:
            # At one per unit of voltage, a shunt's conductance is a fixed demand.
            into.add_demand(f"load-{number}", number, bus.pd * shape.mw + bus.gs)
    if isolated:
        into.note("isolated buses, left out with all at them", *map(cell_text, sorted(isolated)))

    def in_service(matrix: str, *ends: str) -> list[Any]:
        table = _table(mpc, matrix, origin)
        _rows(table[["status"]], matrix, origin)  # Refuses a status that is not a number.
        working = (table["status"] > 0) & ~table[list(ends)].isin(isolated).any(axis=1)
        if not working.all():
            into.note("out of service", *(f"{matrix}-{row}" for row in table.index[~working]))
        return _rows(table[working], matrix, origin)

    costs, count = _matrix(mpc, "gencost", origin), len(_matrix(mpc, "gen", origin))
    # A second half would price reactive power.
    if len(costs) not in (count, 2 * count):
        raise InputError(f"{origin}: gencost has {len(costs)} rows for {count} generators")
    generators, branches = in_service("gen", "bus"), in_service("branch", "fbus", "tbus")
    dc_lines = in_service("dcline", "fbus", "tbus") if "dcline" in mpc else []
    _limit_infinities(into, {"gen": generators, "dcline": dc_lines})
    flat = np.ones(len(shape.mw))
    add_generators(into, generators, costs, flat, blocks)
    base_mva = _base_mva(into, mpc, branches)
    for branch in branches:
        _add_branch(into, branch, base_mva)
    for line in dc_lines:
        _add_dc_line(into, line, flat)
    _check_references(into, {bus.number for bus in types if bus.type == _REFERENCE}, branches)
    return into.finish(approximate=approximate, name=name)


def _base_mva(into: Import, mpc: Mapping[str, Any], branches: list[Any]) -> float:
    with suppress(TypeError, ValueError):
        if 0 < (base_mva := float(np.asarray(mpc.get("baseMVA", 0), dtype=float).item())) < inf:
            return base_mva
    if any(branch.r or branch.shift or _has_angle_limit(branch) for branch in branches):
        into.lose(f"a baseMVA that is missing or not above zero, now {BASE_MVA:g}")
    return BASE_MVA


def _limit_infinities(into: Import, rows: Mapping[str, list[Any]]) -> None:
    """Replaces each infinite limit in these matrices by twice all demand and finite limits."""
    limits_mw = np.abs([(row.pmin, row.pmax) for matrix in rows.values() for row in matrix])
    fixed = (*into.tables["loads"], *into.tables["renewables"])
    demand_mw = sum(each.forecast_mw.mw.max() for each in fixed)
    most_mw = 2 * float(demand_mw + limits_mw[limits_mw < inf].sum())
    for name, matrix in rows.items():
        for at, row in enumerate(matrix):
            if not (isfinite(row.pmin) and isfinite(row.pmax)):
                # Nothing else caps what flows into an unlimited consumer, or round a loop.
                report = into.lose if name == "dcline" or row.pmin == -inf else into.note
                report(f"infinite limits, now {most_mw:g} MW", f"{name}-{row.Index}")
                matrix[at] = row._replace(pmin=max(row.pmin, -most_mw), pmax=min(row.pmax, most_mw))


def _check_references(into: Import, references: set[float], branches: list[Any]) -> None:
    """MATPOWER fixes the angle of every reference bus, and so the flow between two of them."""
    islands = DisjointSet(bus for row in branches for bus in (row.fbus, row.tbus))
    for row in branches:
        islands.merge(row.fbus, row.tbus)
    for island in islands.subsets():
        if len(shared := sorted(island & references)) > 1:
            into.lose("fixed angles between reference buses", *map(cell_text, shared))


def _matrix(mpc: Mapping[str, Any], name: str, origin: str) -> Floats:
    rows = mpc.get(name)
    if not isinstance(rows, list | np.ndarray):
        raise InputError(f"{origin}: needs a matrix called {name}")
    check_count(f"{origin}, {name}", len(rows), 2 * MAX_ROWS, "rows")
    for number, row in enumerate(rows, 1):
        place = f"{origin}, {name}, row {number}"
        if np.ndim(row) != 1 or len(row) < _LEAST_WIDTH[name]:
            raise InputError(f"{place}: needs at least {_LEAST_WIDTH[name]} values")
        if len(row) != len(rows[0]):
            raise InputError(f"{place}: has {len(row)} values, and row 1 has {len(rows[0])}")
        for column, value in enumerate(row, 1):
            if not is_real(value):
                raise InputError(f"{place}, column {column}: {value!r} is not a number")
    return np.array(rows, dtype=float) if len(rows) else np.empty((0, _LEAST_WIDTH[name]))


def _table(mpc: Mapping[str, Any], name: str, origin: str) -> pd.DataFrame:
    """Rows count from 1. An optional column that is absent is zero, which means no limit."""
    table = pd.DataFrame(_matrix(mpc, name, origin))
    table = table.reindex(columns=[at - 1 for at in _COLUMNS[name].values()], fill_value=0.0)
    return table.set_axis(list(_COLUMNS[name]), axis=1).set_axis(table.index + 1)


def _rows(table: pd.DataFrame, name: str, origin: str) -> list[Any]:
    """The rows of the part of a matrix that is used. Only the rest may hold NaN, as exports do."""
    for row, column in np.argwhere(table.isna()):
        cell = f"row {table.index[row]}, column {_COLUMNS[name][table.columns[column]]}"
        raise InputError(f"{origin}, {name}, {cell}: nan is not a number")
    return list(table.itertuples())


def _ends(row: Any) -> dict[str, Any]:
    return {"from_bus": cell_text(row.fbus), "to_bus": cell_text(row.tbus)}


def _has_angle_limit(branch: Any) -> bool:
    """Whether its angle is limited. Two zeros mean no limit, but one alone is a limit."""
    return bool(branch.angmin or branch.angmax) and (branch.angmin > -360 or branch.angmax < 360)


def _add_branch(into: Import, branch: Any, base_mva: float) -> None:
    name, to_our_base = f"branch-{branch.Index}", BASE_MVA / base_mva
    if branch.fbus == branch.tbus:
        into.note("branches from a bus to itself, left out", name)
        return
    # A tap ratio of 0 marks a line, and a rating of 0 no limit.
    reactance_pu, rating_mw = branch.x * (branch.tap or 1) * to_our_base, branch.rate_a or inf
    if not reactance_pu:
        into.lose(f"zero reactances, now {_TIE_REACTANCE_PU:f} per unit", name)
        reactance_pu = _TIE_REACTANCE_PU
    if not isfinite(branch.shift):
        into.lose("infinite phase shifts, now 0", name)
        branch = branch._replace(shift=0.0)
    resistance_pu = branch.r * to_our_base
    if not 0 <= resistance_pu < inf:
        into.note("negative or infinite resistances, now 0 in a design with losses", name)
        resistance_pu = 0.0
    limit_mw = _limit_mw(into, name, branch, reactance_pu, rating_mw)
    emergency_mw = branch.rate_c or branch.rate_b or rating_mw
    if emergency_mw < limit_mw:
        into.note("emergency ratings below the normal limit, now that limit after an outage", name)
    line = Line(
        name=name,
        **_ends(branch),
        reactance_pu=reactance_pu,
        resistance_pu=resistance_pu,
        phase_shift_degrees=branch.shift,
        limit_mw=limit_mw,
        emergency_limit_mw=emergency_mw if emergency_mw > limit_mw else None,
    )
    into.add(line)


def _limit_mw(into: Import, name: str, branch: Any, reactance_pu: float, rating_mw: float) -> float:
    """In a DC flow, a limit on the angle across a branch is a limit on its flow."""
    if not _has_angle_limit(branch):
        return rating_mw
    mw_per_degree = BASE_MVA * radians(1) / abs(reactance_pu)
    room_degrees = (
        branch.shift - branch.angmin if branch.angmin > -360 else inf,
        branch.angmax - branch.shift if branch.angmax < 360 else inf,
    )
    tighter_mw, looser_mw = sorted(min(room * mw_per_degree, rating_mw) for room in room_degrees)
    if looser_mw <= 0 or tighter_mw < -looser_mw:
        into.lose("angle limits that leave no range of flow", name)
        return rating_mw
    if not isclose(tighter_mw, looser_mw):
        into.lose("angle limits that differ by direction, now the looser in both", name)
    return float(looser_mw)


def _add_dc_line(into: Import, line: Any, flat: Floats) -> None:
    """Add a DC line as a link. `flat` is a series that is 1 in every period."""
    name, ends = f"dcline-{line.Index}", _ends(line)
    loss_mw = line.loss0 if isfinite(line.loss0) else 0.0
    if line.loss1 or loss_mw != line.loss0:
        into.lose("losses on DC lines, other than a fixed loss", name)
    if loss_mw:
        into.add_demand(f"{name} loss", ends["to_bus"], loss_mw * flat)
    # MATPOWER applies a negative limit at the `to` end, which is past the loss.
    least_mw, most_mw = (mw + loss_mw * (mw < 0) for mw in (line.pmin, line.pmax))
    if least_mw > most_mw:
        into.lose("limits on DC lines that leave no flow, now the larger in both directions", name)
        most_mw = max(abs(line.pmin), abs(line.pmax))
        least_mw = -most_mw
    if forced_mw := min(max(least_mw, 0.0), most_mw):
        into.add_demand(f"{name} from", ends["from_bus"], forced_mw * flat)
        into.add_demand(f"{name} to", ends["to_bus"], -forced_mw * flat)
        into.note("least flows on DC lines, now a fixed transfer beside the link's flow", name)
    limit_mw, reverse_mw = most_mw - forced_mw, forced_mw - least_mw
    reverse_limit_mw = None if reverse_mw == limit_mw else reverse_mw
    into.add(Link(name=name, **ends, limit_mw=limit_mw, reverse_limit_mw=reverse_limit_mw))


def _read_mpc(path: Path) -> dict[str, Any]:
    """Each field of the file's struct: a matrix as a list of rows, and anything else as text."""
    reader = import_extra("matpowercaseframes.reader", "matpower")
    # Only comments and names, which are not used, could be misread in this code page.
    text = _without_comments(read_text(path, MAX_CASE_FILE_BYTES, "latin-1").rstrip("\x1a"))
    function = _FUNCTION.match(text)
    struct, at = (function[1], function.end()) if function else ("mpc", 0)
    fields: dict[str, Any] = {}
    while (found := _ASSIGNMENT.match(text, at)) and found[1] == struct:
        name, value, at = found[2], found[3], found.end()
        if value.startswith("["):
            # The reader knows one row to a line, and would take a comma for a decimal mark.
            rows = re.sub(r"\.\.\..*\n", " ", value).replace(",", " ").replace(";", "\n")
            fields[name] = reader.parse_file("matrix", f"mpc.matrix = {rows};")
        else:
            fields[name] = value.strip("'\"")
    # Some published cases go on to rescale their matrices, from kW for instance.
    if not _END.match(text, at):
        code = text[at:].lstrip()
        line = text.count("\n", 0, len(text) - len(code)) + 1
        raise InputError(
            f"{path}, line {line}: {code.splitlines()[0][:40]!r} is not a plain value of a "
            "version 2 case, and no code is run; in MATPOWER, write the values out with savecase"
        )
    return fields


def _without_comments(text: str) -> str:
    lines, depth = [], 0
    for line in text.split("\n"):
        depth += line.strip() == "%{"
        lines.append("" if depth else _TEXT_OR_COMMENT.sub(r"\1", line))
        depth -= depth > 0 and line.strip() == "%}"
    return "\n".join(lines)
