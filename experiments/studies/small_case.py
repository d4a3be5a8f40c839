"""A synthetic one-bus system for studies that need hundreds of days."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

import gateclosure as gc

# The quicker a unit, the dearer.
_FIELDS = ("max_mw", "min_mw", "energy_usd_per_mwh", "no_load_usd_per_h", "start_usd", "notice_h")
_UNITS: dict[str, tuple[Any, ...]] = {
    "coal": (450, 150, 22, 500, 30_000, 12),
    "cc-1": (200, 80, 30, 600, 4_000, 8),
    "cc-2": (200, 80, 36, 600, 4_000, 8),
    "cc-3": (150, 60, 48, 500, 3_000, 4),
    "ct-1": (100, 30, 75, 400, 1_500, 1),
    "ct-2": (100, 30, 95, 400, 1_500, 0),
    "oil": (400, 0, 200, 0, 0, 0),
}
_FLEET = [gc.ThermalUnit(name=x, **dict(zip(_FIELDS, _UNITS[x], strict=True))) for x in _UNITS]
_MEAN_LOAD_MW = 750


def small_design(gates_h: Sequence[int]) -> gc.Design:
    """Day-ahead, an intraday stage that takes effect at once at each hour given, and real time."""
    day_ahead = gc.Stage(name="day-ahead", gate_h=-12, delay_h=12, look_ahead_h=12)
    real_time = gc.Stage(name="real-time", real_time=True, look_ahead_h=1, foresight="persistence")
    intraday = [gc.Stage(name=f"{hour:02}:00", gate_h=hour, look_ahead_h=12) for hour in gates_h]
    stages = [day_ahead, *intraday, replace(real_time, max_notice_h=1, may_decommit=False)]
    return gc.Design(name=f"{len(gates_h)} intraday", stages=stages, gap=1e-6)


def windy_case(days: int, wind_share: float) -> gc.Case:
    """The seven-zone case's load and wind, scaled so that wind could supply `wind_share` of it."""
    source, farms = gc.seven_zone_case(days=days + 2), []
    wind = [unit for unit in source.renewables if unit.technology == "wind"]

    def hourly(*profiles: Any) -> Any:
        return np.sum([x.between(0, source.minutes, step_minutes=60) for x in profiles], axis=0)

    scale = wind_share * _MEAN_LOAD_MW / hourly(*(x.actual_mw for x in wind))[: 24 * days].mean()
    for farm in wind:
        series = {x: scale * hourly(getattr(farm, x)) for x in ("forecast_mw", "actual_mw")}
        farms.append(gc.Renewable(name=farm.name, capacity_mw=scale * farm.capacity_mw, **series))
    # The load's forecast comes true, so that every error is the wind's.
    load_mw = hourly(*(load.forecast_mw for load in source.loads))
    load = gc.Load(name="load", forecast_mw=load_mw * _MEAN_LOAD_MW / load_mw[: 24 * days].mean())
    name = f"{wind_share:.0%} wind"
    return gc.Case(name=name, thermal_units=_FLEET, renewables=farms, loads=[load])


def steady_case(days: int) -> gc.Case:
    """One day over and over: two farms fall short from 14:00 to 20:00, and know by midnight."""
    hours, farms = np.arange(24 * days), []
    farm = gc.Renewable(name="A", capacity_mw=150, forecast_mw=gc.Profile(np.full(len(hours), 100)))
    for name, short_mw in (("A", 60), ("B", 90)):
        actual_mw = 100 - short_mw * np.isin(hours % 24, range(14, 20))
        vintages = gc.Vintages(hours // 24 * 24, hours, actual_mw)
        farms.append(replace(farm, name=name, actual_mw=gc.Profile(actual_mw), vintages=vintages))
    load = gc.Load(name="load", forecast_mw=gc.Profile(np.full(len(hours), 830)))
    return gc.Case(name="steady", thermal_units=_FLEET, renewables=farms, loads=[load])
