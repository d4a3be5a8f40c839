"""A seven-zone wind case with synthetic series. docs/reference/seven-zone.md says what is whose.

Lines and the mix of assets: Zheng and Xu, "A WECC-based Model for Simulating Two-stage Market
Clearing with High-temporal-resolution", Table I and section II.A. Thermal technologies: Hohl
et al. (see technologies.py). Sizes and places are our own.
"""

import datetime as dt
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gateclosure.cases.builtin.synthetic_weather import HYDRO_FLOOR, ZONES, Weather, series
from gateclosure.cases.builtin.technologies import THERMAL, battery, spread, thermal_unit
from gateclosure.cases.case import Case, parse_date
from gateclosure.cases.fields import whole_number
from gateclosure.cases.grid import Bus, Line, Reserve
from gateclosure.cases.resources import Load, Renewable

DEFAULT_ASSETS = 26
ZHENG_ASSETS = 2403

# Zheng's Table I: from, to, reactance (p.u.), capacity (MW).
_LINES = (
    (1, 2, 0.0071, 6368),
    (1, 4, 0.0034, 3500),
    (1, 5, 0.0299, 5500),
    (2, 3, 0.0287, 888),
    (2, 5, 0.0195, 1700),
    (2, 6, 0.0436, 3200),
    (3, 6, 0.0209, 2200),
    (3, 7, 0.0270, 1776),
)
# The default fleet is a twentieth of full size, but lines that small would bind in every hour.
_DEFAULT_LINE_SCALE = 0.4


class _Fleet(NamedTuple):
    default_zones: Sequence[int]
    default_mw: float
    zheng_count: int
    full_mw: float


# Zheng's counts add up to 3,502, not 2,403, so they serve as proportions. The 925 gas units are
# split 40:60. At full size the thermal units add up to the paper's 115,320 MW.
_FLEETS = {
    "nuclear": _Fleet((1,), 600, 6, 5_000),
    "coal": _Fleet((5, 6, 4), 1_200, 45, 18_000),
    "gas-cc": _Fleet((2, 4, 7, 6, 1, 3, 5), 2_800, 370, 55_000),
    "gas-ct": _Fleet((2, 4, 7, 3, 6, 1), 1_066, 555, 31_000),
    "oil-ct": _Fleet((2,), 100, 0, 100),
    "biofuel": _Fleet((), 0, 167, 3_220),
    "geothermal": _Fleet((), 0, 123, 3_000),
    "wind": _Fleet((4, 5, 7, 2), 1_800, 351, 36_000),
    "solar": _Fleet((2, 6), 500, 669, 22_000),
    "hydro": _Fleet((4,), 300, 1134, 20_000),
    "storage": _Fleet((2,), 100, 82, 5_000),
}
# Where assets beyond the default ones go.
_ZONE_SHARES = (0.17, 0.20, 0.06, 0.18, 0.15, 0.17, 0.07)
_CAPACITY_MARGIN = 0.15
_SIZE_SPREAD = 0.25
# Hohl, section C.3.
_RESERVE_SHARE = 0.10


class _Site(NamedTuple):
    name: str
    technology: str
    position: int
    zone: int
    mw: float


def _growth(assets: int) -> float:
    """How far a number of assets is from the default size (0) towards Zheng's (1)."""
    return (assets - DEFAULT_ASSETS) / (ZHENG_ASSETS - DEFAULT_ASSETS)


def _counts(assets: int) -> list[int]:
    default = np.array([len(fleet.default_zones) for fleet in _FLEETS.values()])
    zheng = np.array([fleet.zheng_count for fleet in _FLEETS.values()])
    lacking = np.maximum(zheng * ZHENG_ASSETS / zheng.sum() - default, 0)
    quotas = lacking / lacking.sum() * (assets - DEFAULT_ASSETS)
    counts = default + quotas.astype(int)
    counts[np.argsort(-(quotas % 1), kind="stable")[: assets - counts.sum()]] += 1
    return [int(count) for count in counts]


def _sites(assets: int) -> list[_Site]:
    sites: list[_Site] = []
    zone_edges = 2 * np.cumsum(_ZONE_SHARES)[:-1] - 1
    for (technology, fleet), count in zip(_FLEETS.items(), _counts(assets), strict=True):
        total_mw = fleet.default_mw + _growth(assets) * (fleet.full_mw - fleet.default_mw)
        sizes = [1 + _SIZE_SPREAD * spread(at, 2) for at in range(count)]
        mw_per_size = total_mw / (sum(sizes) or 1)
        for at, size in enumerate(sizes):
            if at < len(fleet.default_zones):
                zone = fleet.default_zones[at]
            else:
                zone = 1 + int(np.searchsorted(zone_edges, spread(len(sites), 3)))
            mw = round(size * mw_per_size, 1)
            sites.append(_Site(f"{technology}-{at + 1}", technology, at, zone, mw))
    return sites


def _bus(zone: int) -> str:
    return f"zone-{zone}"


def _renewables(sites: Sequence[_Site], weather: Weather) -> list[Renewable]:
    plants = []
    models = {"wind": weather.wind, "solar": weather.solar, "hydro": weather.hydro}
    for technology, model in models.items():
        own = [site for site in sites if site.technology == technology]
        for site, shares in zip(own, model([site.zone for site in own]), strict=True):
            fields = series(site.mw, shares)
            fields.update(bus=_bus(site.zone), capacity_mw=site.mw)
            plants.append(Renewable(name=site.name, technology=technology, **fields))
    return plants


def _loads(sites: Sequence[_Site], weather: Weather) -> list[Load]:
    """Each zone's peak follows its firm capacity, so the lines are never needed for adequacy."""
    firm_share = dict.fromkeys(THERMAL, 1.0) | {"hydro": HYDRO_FLOOR}
    loads = []
    for zone, shares in zip(ZONES, weather.load(ZONES), strict=True):
        firm_mw = sum(s.mw * firm_share.get(s.technology, 0.0) for s in sites if s.zone == zone)
        peak_mw = firm_mw / (1 + _CAPACITY_MARGIN)
        loads.append(Load(name=f"load-{zone}", bus=_bus(zone), **series(peak_mw, shares)))
    return loads


def seven_zone_case(
    start: dt.date | str = "2020-01-01",
    days: int = 14,
    *,
    assets: int = DEFAULT_ASSETS,
    seed: int = 0,
) -> Case:
    """A synthetic wind case in seven zones. A calendar day has the same series in every span.

    Args:
        start: The first day. Default "2020-01-01".
        days: The length of the series, in days. Default 14.
        assets: The number of generators and batteries, 26 or more. Default 26.
        seed: Picks the weather. The fleet does not depend on it. Default 0.
    """
    start = parse_date(start)
    assets = whole_number("assets", assets, DEFAULT_ASSETS)
    weather = Weather(start, days, seed)
    sites = _sites(assets)
    line_scale = 1 - (1 - _growth(assets)) * (1 - _DEFAULT_LINE_SCALE)
    thermal_units = [
        thermal_unit(s.name, _bus(s.zone), s.technology, s.position, s.mw)
        for s in sites
        if s.technology in THERMAL
    ]
    # Table B1 gives nuclear units no share of spinning reserve.
    spinning = tuple(sorted({unit.technology for unit in thermal_units if not unit.must_run}))
    return Case(
        name="seven-zone",
        start=start,
        thermal_units=thermal_units,
        renewables=_renewables(sites, weather),
        storage=[battery(s.name, _bus(s.zone), s.mw) for s in sites if s.technology == "storage"],
        loads=_loads(sites, weather),
        buses=[Bus(name=_bus(zone), zone=_bus(zone)) for zone in ZONES],
        lines=[
            Line(
                name=f"line-{a}-{b}",
                from_bus=_bus(a),
                to_bus=_bus(b),
                reactance_pu=reactance_pu,
                limit_mw=round(line_scale * limit_mw, 1),
            )
            for a, b, reactance_pu, limit_mw in _LINES
        ],
        reserves=[Reserve(name="spinning", load_share=_RESERVE_SHARE, eligible=spinning)],
        default_design="two-settlement",
        source=(
            f"A synthetic system with synthetic series (seed {seed}). Lines from Zheng and Xu, "
            f"Table I, with limits times {line_scale:.3g}; technologies from Hohl et al., "
            "Tables B1 and B2."
        ),
    )
