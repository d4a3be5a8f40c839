"""Reads the unit commitment benchmarks of pglib-uc (github.com/power-grid-lib/pglib-uc).

The first point of `piecewise_production` is the no-load cost, with a block at $0/MWh up to the
minimum, and each later point is a block at the slope from the one before. A renewable's maximum is
its forecast, and the peak of that is its capacity.
"""

import json
from collections.abc import Iterator
from itertools import pairwise
from math import inf, isclose
from pathlib import Path
from typing import Any

from pydantic import BaseModel, Field, JsonValue, ValidationError

from gateclosure.cases.case import Case
from gateclosure.cases.grid import Reserve
from gateclosure.cases.importers.draft import ONE_HARD_MARKET
from gateclosure.cases.profile import Profile
from gateclosure.cases.resources import Load, Renewable, ThermalUnit
from gateclosure.common.errors import CaseError, Fault, InputError, list_problems, unknown_name
from gateclosure.common.files import read_text
from gateclosure.common.limits import MAX_CASE_FILE_BYTES

# Stands for the value of a key that is given twice. No field accepts it.
_REPEATED = object()


class _Record(BaseModel, extra="forbid", strict=True, allow_inf_nan=False, defer_build=True):
    """An object in the file, whose keys pydantic checks against the fields of a subclass."""


class _Tier(_Record):
    lag: float
    cost: float


class _Point(_Record):
    mw: float
    cost: float


class _Thermal(_Record):
    """A thermal generator. A field that has an alias is ours unchanged, under another name."""

    min_mw: float = Field(alias="power_output_minimum")
    max_mw: float = Field(alias="power_output_maximum")
    ramp_up_mw_per_h: float = Field(alias="ramp_up_limit")
    ramp_down_mw_per_h: float = Field(alias="ramp_down_limit")
    start_limit_mw: float = Field(alias="ramp_startup_limit")
    stop_limit_mw: float = Field(alias="ramp_shutdown_limit")
    min_up_h: float = Field(alias="time_up_minimum")
    min_down_h: float = Field(alias="time_down_minimum")
    initial_mw: float = Field(alias="power_output_t0")
    name: JsonValue = None
    must_run: bool = Field(strict=False)
    unit_on_t0: bool = Field(strict=False)
    time_up_t0: float
    time_down_t0: float
    startup: list[_Tier] = Field(min_length=1)
    piecewise_production: list[_Point] = Field(min_length=1)

    def contradictions(self) -> Iterator[str]:
        """Each field that does not agree with the others, and how."""
        points, low_mw, high_mw = self.piecewise_production, self.min_mw, self.max_mw
        ends = (points[0].mw, low_mw), (points[-1].mw, high_mw)
        if low_mw > high_mw:
            yield f"power_output_minimum: {low_mw:g} is above the maximum, {high_mw:g}"
        elif any(after.mw <= before.mw for before, after in pairwise(points)):
            yield "piecewise_production: mw must rise from point to point"
        elif not all(isclose(*end, abs_tol=1e-6) for end in ends):
            span = f"{points[0].mw:g} to {points[-1].mw:g} MW, but the unit from {low_mw:g}"
            yield f"piecewise_production: runs from {span} to {high_mw:g} MW"
        pays = points[0].cost or (self.must_run and any(tier.cost for tier in self.startup))
        if pays and not high_mw:
            yield "power_output_maximum: is 0, and a unit of 0 MW cannot bear a cost"
        on = self.unit_on_t0
        for key, is_counted in (("time_up_t0", on), ("time_down_t0", not on)):
            if not (getattr(self, key) > 0 if is_counted else getattr(self, key) == 0):
                yield f"{key}: must be {'above ' * is_counted}zero when unit_on_t0 is {on:d}"

    def unit(self, name: str) -> ThermalUnit:
        points = self.piecewise_production
        blocks = [(self.min_mw, 0.0)] if self.min_mw > 0 else []
        for before, after in pairwise(points):
            # Some published curves end 1e-15 off the maximum.
            end_mw = self.max_mw if after is points[-1] else after.mw
            blocks.append((end_mw, (after.cost - before.cost) / (after.mw - before.mw)))
        return ThermalUnit(
            name=name,
            no_load_usd_per_h=points[0].cost,
            energy_usd_per_mwh=blocks or 0.0,
            start_usd=[(tier.lag, tier.cost) for tier in self.startup],
            must_run=self.must_run,
            initial_status_h=self.time_up_t0 - self.time_down_t0,
            **{field: getattr(self, field) for field in _SAME},
        )


class _Renewable(_Record):
    name: JsonValue = None
    power_output_minimum: list[float]
    power_output_maximum: list[float]

    def unit(self, name: str) -> Renewable:
        return Renewable(
            name=name,
            technology="renewable",
            capacity_mw=max(self.power_output_maximum),
            forecast_mw=Profile(self.power_output_maximum),
            minimum_mw=Profile(self.power_output_minimum),
        )


class _File(_Record):
    time_periods: int = Field(strict=False, gt=0)
    demand: list[float]
    reserves: list[float] = Field([], min_length=1)
    thermal_generators: dict[str, _Thermal]
    renewable_generators: dict[str, _Renewable] = {}

    def contradictions(self) -> Iterator[str]:
        series = {"demand": self.demand} | ({"reserves": self.reserves} if self.reserves else {})
        for name, plant in self.renewable_generators.items():
            series |= {f"unit {name!r}, {key}": mw for key, mw in plant if key != "name"}
        for place, mw in series.items():
            if len(mw) != self.time_periods:
                yield f"{place}: has {len(mw)} values, but time_periods is {self.time_periods}"
        for name, unit in self.thermal_generators.items():
            yield from (f"unit {name!r}, {problem}" for problem in unit.contradictions())


_SAME = {ours: field.alias for ours, field in _Thermal.model_fields.items() if field.alias}
_KEYS = {x.alias or key for of in _Record.__subclasses__() for key, x in of.model_fields.items()}
# What the file calls each field that validation may name.
_THEIR_NAMES = _SAME | {
    **dict.fromkeys(("energy_usd_per_mwh", "no_load_usd_per_h"), "piecewise_production"),
    **dict.fromkeys(("capacity_mw", "forecast_mw"), "power_output_maximum"),
    "start_usd": "startup",
    "initial_status_h": "time_down_t0",
    "minimum_mw": "power_output_minimum",
}


def read_pglib(path: str | Path) -> Case:
    """Reads a pglib-uc file as one bus with hourly series, and hard demand and reserve.

    Nothing is approximated: a field that the benchmark's model lacks is refused.
    """
    path = Path(path)
    try:
        file = _File.model_validate(_load_json(path))
        if not (problems := list(file.contradictions())):
            return _case(file, path)
    except ValidationError as error:
        problems = [_describe_value(wrong) for wrong in error.errors()]
    except CaseError as error:
        problems = [_describe_fault(fault) for fault in error.faults]
    raise InputError(list_problems([f"{path}, {problem}" for problem in problems]))


def _load_json(path: Path) -> object:
    def as_dict(pairs: list[tuple[str, object]]) -> dict[str, object]:
        found: dict[str, object] = {}
        for key, value in pairs:
            found[key] = _REPEATED if key in found else value
        return found

    text = read_text(path, MAX_CASE_FILE_BYTES)
    try:
        return json.loads(text, object_pairs_hook=as_dict, parse_int=float)
    except json.JSONDecodeError as error:
        where = f"{path}, line {error.lineno}, column {error.colno}"
        raise InputError(f"{where}: is not valid JSON ({error.msg})") from None
    except RecursionError:
        raise InputError(f"{path}: is nested too deeply to be a pglib-uc case") from None


def _case(file: _File, path: Path) -> Case:
    reserve_mw = Profile(file.reserves)
    reserve = Reserve(name="reserves", requirement_mw=reserve_mw, shortage_usd_per_mwh=inf)
    return Case(
        name=path.stem,
        thermal_units=[x.unit(name) for name, x in file.thermal_generators.items()],
        renewables=[x.unit(name) for name, x in file.renewable_generators.items()],
        loads=[Load(name="demand", forecast_mw=Profile(file.demand))],
        reserves=[reserve] if file.reserves else [],
        source=f"pglib-uc file {path.name}. The date is arbitrary.",
        **ONE_HARD_MARKET,
    )


def _describe_value(wrong: Any) -> str:
    """One of pydantic's errors, with its place in the file."""
    keys = [f"entry {key + 1}" if isinstance(key, int) else key for key in wrong["loc"]]
    if len(keys) > 1 and keys[0].endswith("_generators"):
        keys[:2] = [f"unit {keys[1]!r}"]
    messages = {"missing": "is missing", "model_type": "must be a JSON object"}
    if wrong["type"] == "extra_forbidden":
        message = unknown_name("field", keys[-1], _KEYS - {keys[-1]})
    elif wrong["input"] is _REPEATED:
        message = "is given twice"
    else:
        needs = wrong["msg"].replace("Input should", "must")
        message = messages.get(wrong["type"], f"{needs}, not {wrong['input']!r:.40}")
    return f"{', '.join(keys) or 'as a whole'}: {message}"


def _describe_fault(fault: Fault) -> str:
    if fault.table in ("loads", "reserves"):
        return f"{fault.name}: {fault.message}"
    return f"unit {fault.name!r}, {_THEIR_NAMES.get(fault.field, fault.field)}: {fault.message}"
