"""Generators, storage and reserve products from the rows of an RTS-GMLC folder's tables.

A start is hot until `Start Time Warm Hr` off, and warm until `Start Time Cold Hr`. A heat state
that ends within the minimum down time, or at the same time as a colder one, gives way to the colder
one. A day-ahead `PMax MW` series is a thermal unit's availability, in real time too.

In Prescient's variant, a cost curve that stops short of `PMin MW` or `PMax MW` is continued at its
first or last increment. A reserve that has only a name takes its direction and area from it, as in
Reg_Down_R2, and upstream's response time. A storage unit with no initial volume starts half full,
and its energy below `Min SoC` is left out.
"""

from collections.abc import Mapping, Sequence
from itertools import count, takewhile
from math import inf, isnan, sqrt

import numpy as np

from gateclosure.cases.grid import Reserve
from gateclosure.cases.importers.rts_gmlc.tables import DAY_AHEAD, REAL_TIME, Key, Pointers, Row
from gateclosure.cases.profile import HOUR_MINUTES, STEPS_MINUTES, Floats, Profile, resample
from gateclosure.cases.resources import Pairs, Renewable, Storage, ThermalUnit
from gateclosure.common.errors import unknown_name

RENEWABLES = {
    "WIND": "wind",
    "PV": "solar",
    "RTPV": "rooftop-solar",
    "HYDRO": "hydro",
    "ROR": "hydro",
    "CSP": "csp",
}
_FUELS = {"g": "gas", "ng": "gas", "o": "oil", "c": "coal", "n": "nuclear"}
_HEAT_STATES = ("Hot", "Warm", "Cold")
_LIMITS = ("PMin MW", "Ramp Rate MW/Min", "Min Down Time Hr", "Min Up Time Hr")
# Cells may be blank, but a misspelt column must not pass for "no limit" or "no cost".
GEN_COLUMNS = (
    *("GEN UID", "Bus ID", "Unit Type", "Fuel", "PMax MW", *_LIMITS),
    *("Fuel Price $/MMBTU", "Non Fuel Start Cost $"),
    *(f"Start Time {state} Hr" for state in _HEAT_STATES),
    *(f"Start Heat {state} MBTU" for state in _HEAT_STATES),
)
# A day-ahead market that closes at noon can then start any unit from midnight.
_LONGEST_NOTICE_H = 12.0
_TURBINE_NOTICE_H = 1.0
# Output_pct to two decimals misses PMin and PMax by up to this share of PMax.
_CURVE_ROUNDING = 0.005
# Prescient's variant gives only a product's name, so it gets upstream's response times.
_RESPONSE_S = {"Spin_Up": 600, "Reg_Up": 300, "Reg_Down": 300, "Flex_Up": 1200, "Flex_Down": 1200}
# By upstream's category of device, our technology. Most differ only in case and hyphens.
_CATEGORIES = ("Gas CT", "Gas CC", "Oil CT", "Coal", "Nuclear", "Hydro", "Wind", "CSP", "Storage")
TECHNOLOGIES = {category: category.lower().replace(" ", "-") for category in _CATEGORIES}
TECHNOLOGIES |= {"Oil ST": "oil-steam", "Solar PV": "solar", "Solar RTPV": "rooftop-solar"}


def unit_type(row: Row) -> str:
    return "STORAGE" if row.text("Fuel").lower() == "storage" else row.label("Unit Type").upper()


def _running_costs(row: Row, min_mw: float, max_mw: float) -> tuple[float, Pairs | float]:
    """The $/h at minimum output and the blocks above it; zeros if the row is refused."""
    fuel_usd_per_mmbtu, vom_usd_per_mwh = row.number("Fuel Price $/MMBTU"), row.number("VOM", 0.0)
    columns = takewhile(row.has, (f"Output_pct_{at}" for at in count()))
    points = range(max(1, sum(not row.is_blank(column) for column in columns)))
    ends_mw = [row.number(f"Output_pct_{at}") * max_mw for at in points]
    heat_rates = [row.number(f"HR_incr_{at}" if at else "HR_avg_0") for at in points]
    # BTU/kWh is a thousandth of MMBTU/MWh.
    prices = [rate / 1000 * fuel_usd_per_mmbtu + vom_usd_per_mwh for rate in heat_rates]
    if isnan(sum(ends_mw) + sum(prices) + min_mw) or min_mw > max_mw:
        return 0.0, 0.0
    for at in points[1:]:
        if ends_mw[at] < ends_mw[at - 1]:
            row.refuse(f"Output_pct_{at}", f"is below Output_pct_{at - 1}")
            return 0.0, 0.0
    rounding_mw = _CURVE_ROUNDING * max_mw
    # Prescient continues the first and last increments to the unit's limits.
    increments = [at for at in points[1:] if ends_mw[at] > ends_mw[at - 1]]
    starts_late = len(points) > 1 and ends_mw[0] > min_mw + rounding_mw
    ends_early = ends_mw[-1] < max_mw - rounding_mw
    span = f"runs from {ends_mw[0]:g} to {ends_mw[-1]:g} MW, the unit from {min_mw:g} to {max_mw:g}"
    if ends_mw[-1] > max_mw + rounding_mw or ((starts_late or ends_early) and not increments):
        row.refuse(f"Output_pct_{points[-1]}", f"the curve {span}")
        return 0.0, 0.0
    if starts_late or ends_early:
        row.assume(f"{row.text('GEN UID')}: its cost curve is extended, as it {span}")
    minimum_usd_per_h = 0.0
    if starts_late:
        # The cost at the first point stays as given.
        minimum_usd_per_h = (prices[0] - prices[increments[0]]) * ends_mw[0]
        prices[: increments[0]] = [prices[increments[0]]] * increments[0]
        if minimum_usd_per_h + prices[0] * min_mw < 0:
            row.refuse("Output_pct_0", f"the cost is negative if extended to PMin MW, {min_mw:g}")
            return 0.0, 0.0
    if ends_early:
        prices[-1] = prices[increments[-1]]
    if ends_mw[0] >= min_mw - rounding_mw:
        ends_mw[0] = min_mw
    ends_mw[-1] = max_mw

    start_mw = 0.0
    blocks = [(min_mw, 0.0)] if min_mw else []
    for at, end_mw, price in zip(points, ends_mw, prices, strict=True):
        minimum_usd_per_h += price * (min(end_mw, min_mw) - min(start_mw, min_mw))
        if end_mw > max(start_mw, min_mw):
            if blocks and price < blocks[-1][1]:
                row.refuse(f"HR_incr_{at}", "is below the increment before it: not convex")
                return 0.0, 0.0
            blocks.append((end_mw, price))
        start_mw = end_mw
    return minimum_usd_per_h, blocks or 0.0


def _start_tiers(row: Row, min_down_h: float) -> Pairs:
    fixed_usd = row.number("Non Fuel Start Cost $", 0.0)
    # A colder state replaces a warmer one that ends before the unit may restart.
    costs_usd: dict[float, float] = {}
    for state in _HEAT_STATES:
        if not row.is_blank(heat := f"Start Heat {state} MBTU"):
            off_h = max(row.number(time := f"Start Time {state} Hr"), min_down_h)
            if off_h < max(costs_usd, default=0.0):
                row.refuse(time, "is below the start time of a warmer state")
            costs_usd[off_h] = row.number(heat) * row.number("Fuel Price $/MMBTU") + fixed_usd
    tiers = [(0.0, next(iter(costs_usd.values()), fixed_usd))]
    for off_h, cost_usd in sorted(costs_usd.items()):
        if cost_usd > tiers[-1][1]:
            tiers.append((off_h, cost_usd))
        elif cost_usd < tiers[-1][1]:
            costs = f"${tiers[-1][1]:,.2f} of a warmer one, not the ${cost_usd:,.2f} in gen.csv"
            row.assume(f"{row.text('GEN UID')}: a start after {off_h:g} h off costs the {costs}")
    return tiers


def thermal_unit(row: Row, initial: Sequence[Row], series: Pointers) -> ThermalUnit:
    """The unit in a row of gen.csv. `initial` has the rows of initial_status.csv, if any."""
    name, kind, fuel = row.label("GEN UID"), unit_type(row).lower(), row.label("Fuel").lower()
    fuel = _FUELS.get(fuel, fuel)
    min_mw, max_mw = row.number("PMin MW", 0.0), row.number("PMax MW")
    if blank := [column for column in _LIMITS if row.is_blank(column)]:
        row.assume(f"{name}: no limit for blank {', '.join(blank)}")
    no_load_usd_per_h, blocks = _running_costs(row, min_mw, max_mw)
    min_down_h = row.number("Min Down Time Hr", 0.0)
    ramp_mw_per_h = row.number("Ramp Rate MW/Min", inf) * HOUR_MINUTES
    start_h = max(row.number(f"Start Time {state} Hr", 0.0) for state in _HEAT_STATES)
    initial_status_h, initial_mw = _initial_state(name, min_mw, initial)
    return ThermalUnit(
        name=name,
        bus=row.label("Bus ID"),
        technology=fuel if fuel in ("coal", "nuclear") else f"{fuel}-{kind}",
        min_mw=min_mw,
        max_mw=max_mw,
        no_load_usd_per_h=no_load_usd_per_h,
        energy_usd_per_mwh=blocks,
        start_usd=_start_tiers(row, min_down_h),
        stop_usd=row.number("Non Fuel Shutdown Cost $", 0.0),
        ramp_up_mw_per_h=ramp_mw_per_h,
        ramp_down_mw_per_h=ramp_mw_per_h,
        # The data give none; Egret's and pglib-uc's conversions both use the minimum output.
        start_limit_mw=min_mw,
        stop_limit_mw=min_mw,
        min_up_h=row.number("Min Up Time Hr", 0.0),
        min_down_h=min_down_h,
        notice_h=min(start_h, _TURBINE_NOTICE_H if kind == "ct" else _LONGEST_NOTICE_H),
        mean_time_to_failure_h=row.number("MTTF Hr", 0.0) or inf,
        mean_time_to_repair_h=row.number("MTTR Hr", 0.0),
        initial_status_h=initial_status_h,
        initial_mw=initial_mw,
        available_mw=_availability(name, max_mw, row, series),
    )


def _initial_state(name: str, min_mw: float, rows: Sequence[Row]) -> tuple[float | None, ...]:
    """A unit's signed hours on and its MW, which are the two rows of initial_status.csv.

    With no row of MW, Prescient puts a running unit at its minimum.
    """
    if all(row.is_blank(name) for row in rows):
        return None, None
    status_h = rows[0].number(name, signed=True)
    if len(rows) == 1:
        return status_h, min_mw if status_h > 0 else None
    output_mw = None if rows[1].is_blank(name) else rows[1].number(name)
    if status_h < 0 and output_mw is not None and output_mw > 0:
        rows[1].assume(f"{name}: is off at first, so its initial {output_mw:g} MW is ignored")
        output_mw = 0.0
    return status_h, output_mw


def _availability(name: str, max_mw: float, row: Row, series: Pointers) -> Profile | None:
    """A thermal unit's 'PMax MW' series. A unit has one availability, which every stage knows."""
    available, real_time = series.both(Key("Generator", name, "PMax MW"), row)
    if available and real_time and not np.allclose(_finest(real_time), _finest(available)):
        change = "its day-ahead 'PMax MW' series also holds in real time, in place of the REAL_TIME"
        row.assume(f"{name}: {change} one, so real-time costs and prices will differ")
    if available and available.mw.max() > max_mw:
        row.assume(f"{name}: its series is capped at its PMax MW, {max_mw:g}")
    return available and _capped(available, max_mw)


def renewable(row: Row, series: Pointers, reservoirs: Sequence[Row]) -> Renewable:
    """The plant in a row of gen.csv. `reservoirs` are its rows of storage.csv."""
    name, technology = row.label("GEN UID"), RENEWABLES[unit_type(row)]
    key = Key("Generator", name, "PMax MW")
    for owner in (name, *(reservoir.text("Storage") for reservoir in reservoirs)):
        inflow = Key("Generator", owner, "Natural_Inflow")
        if technology == "csp" and series.get(DAY_AHEAD, inflow, name):
            key = inflow
    forecast, actual = series.both(key, row, name)
    if forecast and not actual:
        series.note_no_real_time(key, name)
    if not forecast and technology == "csp":
        row.refuse("GEN UID", f"timeseries_pointers.csv has no DAY_AHEAD 'PMax MW' for {name}")
    elif not forecast and not actual:
        forecast = series.constant(row.number("PMax MW"))
        row.assume(f"{name}: has no series, so its PMax MW is available at all times")
    forecast = forecast or series.constant(0.0)
    if key.parameter == "Natural_Inflow":
        # Without its thermal store, the plant spills what its turbine cannot take.
        capacity_mw = row.number("PMax MW")
        forecast, actual = _capped(forecast, capacity_mw), actual and _capped(actual, capacity_mw)
    else:
        peak_mw = float(max(profile.mw.max() for profile in (forecast, actual or forecast)))
        if (capacity_mw := row.number("PMax MW", peak_mw)) < peak_mw:
            change = f"capacity is its series' peak, {peak_mw:g} MW, not {capacity_mw:g} MW"
            row.assume(f"{name}: {change}")
            capacity_mw = peak_mw
    minimum = _minimum(row, series, forecast, actual or forecast)
    return Renewable(
        name=name,
        bus=row.label("Bus ID"),
        technology=technology,
        capacity_mw=capacity_mw,
        forecast_mw=forecast,
        actual_mw=actual,
        must_take=minimum == forecast,
        minimum_mw=None if minimum == forecast else minimum,
    )


def _capped(profile: Profile, limit_mw: float) -> Profile:
    return Profile(np.fmin(profile.mw, limit_mw), profile.step_minutes)


def _minimum(row: Row, series: Pointers, forecast: Profile, actual: Profile) -> Profile | None:
    """A plant's least output. It is the forecast itself if all output must be taken."""
    key = Key("Generator", row.text("GEN UID"), "PMin MW")
    minimum, real_time = series.get(DAY_AHEAD, key), series.get(REAL_TIME, key)
    # CSP's PMin holds only while it runs.
    if minimum is None and unit_type(row) != "CSP" and (min_mw := row.number("PMin MW", 0.0)) > 0:
        minimum = series.constant(min_mw)
    kept = actual if minimum == forecast else minimum or series.constant(0.0)
    if real_time and not np.allclose(_finest(real_time), _finest(kept)):
        change = "the day-ahead rule for its minimum also holds in real time"
        row.assume(f"{key.name}: {change}, in place of its REAL_TIME 'PMin MW' series")
    if minimum is None or minimum == forecast:
        return minimum
    # A forecast of zeros stands in for one that has been refused.
    if forecast.mw.any() and (_finest(minimum) > _finest(forecast)).any():
        row.refuse("PMin MW", "the day-ahead minimum is at times above the day-ahead 'PMax MW'")
    return minimum if minimum.mw.any() else None


def _finest(profile: Profile) -> Floats:
    return resample(profile.mw, profile.step_minutes, min(STEPS_MINUTES))


def battery(row: Row, head: Row) -> Storage:
    """Upstream's storage: power and efficiency in gen.csv, energy in storage.csv."""
    percent = row.number(column := "Storage Roundtrip Efficiency")
    if not 1 < percent <= 100:
        row.refuse(column, f"must be a percentage such as 85, not {percent:g}")
    one_way = sqrt(percent / 100)
    return Storage(
        name=row.label("GEN UID"),
        bus=row.label("Bus ID"),
        discharge_mw=row.number("PMax MW"),
        charge_mw=row.number("Pump Load MW"),
        capacity_mwh=1000 * head.number("Max Volume GWh"),
        initial_mwh=1000 * head.number("Initial Volume GWh"),
        charge_efficiency=one_way,
        discharge_efficiency=one_way,
        discharge_usd_per_mwh=row.number("VOM", 0.0),
    )


def prescient_storage(row: Row, bus: str) -> Storage:
    """Prescient's storage: all of it in storage.csv, at the bus of the generator it names."""
    volume_mwh = 1000 * row.number("Max Volume GWh")
    # Energy below the floor is never used, so it is left out of the store.
    floor_mwh = volume_mwh * row.number("Min SoC", 0.0)
    efficiency, end = row.number("Discharge Efficiency", 1.0), "End State of Charge"
    if row.is_blank("Initial Volume GWh"):
        row.assume(f"{row.text('Storage')}: starts half full, as it has no Initial Volume GWh")
    unmodelled = [c for c in ("Min Discharge Rate MW", "Min Charge Rate MW") if row.number(c, 0.0)]
    unmodelled += [c for c in ("Hourly Retention Rate",) if row.number(c, 1.0) != 1]
    for mode in ("Discharge", "Charge"):
        ramps = (f"Max Hourly {mode} Ramp {way} MW" for way in ("Up", "Down"))
        unmodelled += [ramp for ramp in ramps if row.number(ramp, inf) < inf]
    if unmodelled:
        row.assume(f"{row.text('Storage')}: ignored {', '.join(unmodelled)}")
    return Storage(
        name=row.label("Storage"),
        bus=bus,
        discharge_mw=row.number("Rating MVA"),
        charge_mw=1000 * row.number("Inflow Limit GWh"),
        capacity_mwh=volume_mwh - floor_mwh,
        initial_mwh=1000 * row.number("Initial Volume GWh", volume_mwh / 2000) - floor_mwh,
        end_of_day_mwh=None if row.is_blank(end) else volume_mwh * row.number(end) - floor_mwh,
        charge_efficiency=row.number("Charge Efficiency", 1.0),
        discharge_efficiency=efficiency,
        # Prescient charges for the energy drawn, before losses. Zero is refused with the case.
        discharge_usd_per_mwh=row.number("Discharge Cost", 0.0, signed=True) / (efficiency or 1.0),
        charge_usd_per_mwh=0.0 - row.number("Charge Cost", 0.0, signed=True),
    )


def _eligible(row: Row, providers: Mapping[str, list[str]]) -> tuple[str, ...]:
    categories = row.items(column := "Eligible Device SubCategories")
    for category in categories:
        if category not in providers:
            row.refuse(column, unknown_name("category", category, providers))
    labels = tuple(label for category in categories for label in providers.get(category, ()))
    # Left empty, the list would mean every thermal unit.
    if categories and not labels:
        row.refuse(column, "no generator is of these categories")
    return labels


def reserve(
    name: str, row: Row, products: Row | None, series: Pointers, providers: Mapping[str, list[str]]
) -> Reserve | None:
    """A product, or None if neither market holds it.

    Args:
        name: The product's name.
        row: Its row of reserves.csv, or else its pointer.
        products: The row of simulation_objects.csv that says which market holds which products.
        series: The folder's series.
        providers: By category of device, the technology or the names of its units.
    """
    kind, _, area = name.partition("_R")
    key = Key("Reserve", name, "Requirement")
    in_day_ahead, in_real_time = (
        products is None or not {name, kind}.isdisjoint(products.items(simulation))
        for simulation in (DAY_AHEAD, REAL_TIME)
    )
    day_ahead = series.get(DAY_AHEAD, key)
    real_time = series.get(REAL_TIME, key) if in_real_time else None
    if not (in_day_ahead or in_real_time):
        row.assume(f"{name} is left out: Reserve_Products does not list it")
        return None
    if in_day_ahead and in_real_time and day_ahead and not real_time:
        series.note_no_real_time(key, name)
    if not in_day_ahead:
        real_time = real_time or day_ahead or series.constant(row.number("Requirement (MW)"))
        day_ahead = series.constant(0.0)
    direction = (row.text("Direction") or kind.rpartition("_")[2]).lower()
    if direction not in ("up", "down"):
        row.refuse("Direction", f"must be Up or Down, not {row.text('Direction')!r}")
    return Reserve(
        name=name,
        direction="down" if direction == "down" else "up",
        requirement_mw=day_ahead or series.constant(row.number("Requirement (MW)")),
        real_time_requirement_mw=real_time,
        response_minutes=row.number("Timeframe (sec)", _RESPONSE_S.get(kind)) / 60,
        zones=tuple(row.items("Eligible Regions") or ([area] if area else [])),
        eligible=_eligible(row, providers),
        held_in_real_time=in_real_time,
    )
