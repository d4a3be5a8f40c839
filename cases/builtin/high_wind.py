"""A one-bus case with 35% wind and synthetic series. docs/reference/high-wind.md has the sources.

Costs and the limits of slow units are Hohl et al.'s (see technologies.py). The slope of each cost
curve, the turbines' ramps and the outage rates are RTS-GMLC's. Sizes and series are our own.
"""

import datetime as dt
from dataclasses import replace
from math import inf
from typing import NamedTuple

import numpy as np

from gateclosure.cases.builtin.synthetic_weather import Weather, series
from gateclosure.cases.builtin.technologies import battery, thermal_unit
from gateclosure.cases.case import Case, parse_date
from gateclosure.cases.profile import HOUR_MINUTES
from gateclosure.cases.resources import SYSTEM_BUS, Load, Pairs, Renewable, ThermalUnit

# The highest load that can be forecast. Thermal units and the battery add up to 15% more.
_PEAK_MW = 3_000.0
_BATTERY_MW = 150.0
_FARMS_MW = (650.0, 500.0, 400.0, 250.0, 150.0)
_FARM_ZONES = (1, 2, 3, 1, 2)


class _Fleet(NamedTuple):
    sizes_mw: tuple[float, ...]
    # From RTS-GMLC's gen.csv: the mean over its units of this kind (for coal, those of 155 MW).
    incremental_btu_per_kwh: tuple[float, ...]
    mean_time_to_failure_h: float
    mean_time_to_repair_h: float
    # Turbines only: RTS-GMLC's ramp over its unit's size, and each unit's time to full output.
    ramp_share_per_minute: float = 0.0
    notice_minutes: tuple[int, ...] = ()


_FLEETS = {
    "coal": _Fleet((300, 220, 280), (9277, 10099, 11875), 960, 40),
    "gas-cc": _Fleet((300, 290, 270, 250, 230, 210), (5985, 6950, 8376), 967, 33),
    "gas-ct": _Fleet(
        (190, 170, 160, 140, 120), (7413, 8017, 8931), 969, 31, 3.7 / 55, (30, 30, 20, 10, 10)
    ),
    "oil-ct": _Fleet((100, 70), (8453, 9073, 10095), 450, 50, 3 / 20, (10, 10)),
}


def _blocks(unit: ThermalUnit, heat_rates: tuple[float, ...]) -> Pairs:
    """Equal steps above minimum output, which cost at full output what the flat price does."""
    ends_mw = np.linspace(unit.min_mw, unit.max_mw, len(heat_rates) + 1)[1:].round(2)
    mean_rate = np.average(heat_rates, weights=np.diff(ends_mw, prepend=0))
    prices = unit.energy_blocks[0][1] * np.array(heat_rates) / mean_rate
    return tuple(zip(ends_mw.tolist(), prices.round(2).tolist(), strict=True))


def _unit(technology: str, position: int) -> ThermalUnit:
    fleet, name = _FLEETS[technology], f"{technology}-{position + 1}"
    unit = thermal_unit(name, SYSTEM_BUS, technology, position, float(fleet.sizes_mw[position]))
    unit = replace(
        unit,
        energy_usd_per_mwh=_blocks(unit, fleet.incremental_btu_per_kwh),
        mean_time_to_failure_h=float(fleet.mean_time_to_failure_h),
        mean_time_to_repair_h=float(fleet.mean_time_to_repair_h),
    )
    if not fleet.notice_minutes:
        return unit
    ramp_mw_per_h = round(unit.max_mw * fleet.ramp_share_per_minute * HOUR_MINUTES, 1)
    return replace(
        unit,
        notice_h=fleet.notice_minutes[position] / HOUR_MINUTES,
        ramp_up_mw_per_h=ramp_mw_per_h,
        ramp_down_mw_per_h=ramp_mw_per_h,
        start_limit_mw=inf,
        stop_limit_mw=inf,
    )


def high_wind_case(start: dt.date | str, days: int) -> Case:
    """The high-wind case for `days` days from `start`. A date has the same series in every span."""
    start = parse_date(start)
    weather = Weather(start, days, seed=0)
    # Output and errors last about as long as those of Elia's wind fleets in 2023.
    winds = weather.wind(_FARM_ZONES, known_h=11, error_h=0.8, slow_share=0.5)
    return Case(
        name="high-wind",
        start=start,
        thermal_units=[
            _unit(technology, position)
            for technology, fleet in _FLEETS.items()
            for position in range(len(fleet.sizes_mw))
        ],
        renewables=[
            Renewable(name=f"wind-{at + 1}", capacity_mw=mw, **series(mw, shares))
            for at, (mw, shares) in enumerate(zip(_FARMS_MW, winds, strict=True))
        ],
        storage=[battery("storage-1", SYSTEM_BUS, _BATTERY_MW)],
        loads=[Load(name="load", **series(_PEAK_MW, next(weather.load([1]))))],
        default_design="us-iso",
        source=(
            "A synthetic system with synthetic series. Technologies from Hohl et al., "
            "Tables B1 and B2, and from RTS-GMLC."
        ),
    )
