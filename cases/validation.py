"""Finds everything that makes a case impossible, before anything is solved.

The range of a single field is declared beside it (see fields.py). The checks here relate several
fields or several rows, or look at the values of series and vintages.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import singledispatch
from itertools import pairwise
from math import inf, isfinite, log1p
from numbers import Real
from typing import Any

import numpy as np

from gateclosure.cases.case_data import TABLES, CaseData
from gateclosure.cases.fields import Problems, field_problems, is_number
from gateclosure.cases.grid import CASCADE, SERVICES, Interface, Line, Link, Reserve, cascade_rank
from gateclosure.cases.profile import HOUR_MINUTES, Profile, Vintages, resample
from gateclosure.cases.resources import Load, Renewable, Storage, ThermalUnit
from gateclosure.common.errors import Fault, unknown_name

# The ledger's own accounts, which no participant may be named after.
ISO_ACCOUNTS = (
    "congestion rent",
    "surplus energy",
    "backstop supply",
    "marginal losses",
    "virtual positions",
    "hurdle rates",
)

# Published curves miss their end points by rounding.
_ROUNDING = 1e-6
# A series may pass a capacity by this much.
ROUNDING_MW = 1e-6

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]")


def find_faults(case: CaseData) -> list[Fault]:
    """Everything that makes a case impossible."""
    faults = [Fault("case", 0, str(case.name), *found) for found in _setting_problems(case)]
    if not case.loads:
        faults.append(Fault("case", 0, case.name, "loads", "a case needs at least one load"))
    buses = {str(bus.name) for bus in case.buses}
    for table in TABLES:
        for index, row in enumerate(getattr(case, table)):
            problems = _row_problems(row, case, buses)
            faults += [Fault(table, index, str(row.name), *found) for found in problems]
    return [*faults, *_name_faults(case), *_spelling_faults(case), *series_faults(case)]


def _setting_problems(case: CaseData) -> Problems:
    yield from field_problems(case)
    if not any(unit.co2_t_per_mwh for unit in case.thermal_units):
        for field, absent in (("carbon_usd_per_t", 0), ("carbon_cap_t", inf)):
            if getattr(case, field) != absent:
                yield field, "would have no effect, as no thermal unit has a co2_t_per_mwh"
    if not _both_rise(steps := case.overload_steps, (inf, inf)):
        message = "must be finite steps of (up to this many MW, $/MWh) that both rise from above 0"
        yield "overload_steps", f"{message}, not {steps!r:.80}"
    steps = case.period_weights
    if not isinstance(steps, tuple) or not (
        all(0 < weight < inf and isfinite(hour) for hour, weight in steps)
        and all(hour == 0 for hour, _ in steps[:1])
        and all(before[0] < after[0] for before, after in pairwise(steps))
    ):
        message = "must be steps of (from this hour, a weight above zero) whose hours rise from 0"
        yield "period_weights", f"{message}, not {steps!r:.80}"


def _both_rise(steps: object, last: tuple[float, float]) -> bool:
    """Whether these are pairs whose numbers both rise, from above zero to below those of `last`."""
    if not isinstance(steps, tuple):
        return False
    return not steps or all(a < c and b < d for (a, b), (c, d) in pairwise([(0, 0), *steps, last]))


def own_problems(row: object) -> Problems:
    """What is wrong with a row or an offer, whatever else is in the case."""
    # Fields are compared with one another only once each is within its own range.
    yield from list(field_problems(row)) or _relations(row)


@singledispatch
def _relations(row: object) -> Problems:
    """What is wrong between a row's fields. A function is registered below for each kind of row."""
    yield from _at_least(row, "limit_mw", "emergency_limit_mw") if isinstance(row, Line) else ()


def _at_most(row: object, limit: str, *fields: str) -> Problems:
    """Each of these fields that is given, and is above the field called `limit`."""
    for field in fields:
        if (value := getattr(row, field)) is not None and value > getattr(row, limit):
            yield field, f"{value:g} is above {limit}, {getattr(row, limit):g}"


def _at_least(row: object, limit: str, *fields: str, slack: float = 0.0) -> Problems:
    """Each of these fields that is given, and is below the field called `limit`."""
    for field in fields:
        if (value := getattr(row, field)) is not None and value < getattr(row, limit) - slack:
            yield field, f"{value:g} is below {limit}, {getattr(row, limit):g}"


def _label_problems(row: object) -> Problems:
    for field in ("name", "technology", "zone", "owner"):
        text = getattr(row, field, "-")
        if not isinstance(text, str) or not (text.strip() or field in ("zone", "owner")):
            yield field, f"must be text that is not blank, not {text!r}"
        elif text != text.strip() or _CONTROL.search(text):
            # 'A' and 'A ' would look alike in every table of results.
            yield field, f"must have no space at either end and no control character: {text!r}"
        elif not unicodedata.is_normalized("NFC", text):
            yield field, f"must be in Unicode's composed form (NFC), not {text!a}"


def _row_problems(row: Any, case: CaseData, buses: set[str]) -> Problems:
    yield from _label_problems(row)
    for field in ("bus", "from_bus", "to_bus"):
        if hasattr(row, field):
            for bus in row.bus_shares if isinstance(row, Load) else [getattr(row, field)]:
                if not isinstance(bus, str) or bus not in buses:
                    yield field, unknown_name("bus", bus, buses)
    if isinstance(row, Renewable | Load) and row.forecast_mw is None:
        yield "forecast_mw", "is missing"
    if isinstance(row, Line | Link) and row.from_bus == row.to_bus:
        yield "to_bus", "is the same as from_bus"
    yield from own_problems(row)
    if isinstance(row, Interface):
        yield from _interface_problems(row, case)
    elif isinstance(row, Reserve):
        yield from _reserve_problems(row, case)


def _name_faults(case: CaseData) -> Iterator[Fault]:
    """Names that are used twice among rows that share a table of results."""
    participants = ("thermal_units", "renewables", "storage", "loads")
    for tables in (participants, ("buses",), ("lines", "links", "interfaces"), ("reserves",)):
        taken = dict.fromkeys(ISO_ACCOUNTS if tables == participants else (), "the ledger")
        for table in tables:
            for index, row in enumerate(getattr(case, table)):
                if (name := str(row.name)) in taken:
                    yield Fault(table, index, name, "name", f"is already used in {taken[name]}")
                taken[name] = table


def _spelling_faults(case: CaseData) -> Iterator[Fault]:
    """Labels that differ only in case. Reserves and designs would pass over one of the two."""
    for field in ("technology", "zone", "owner"):
        spellings: dict[str, str] = {}
        for table in TABLES:
            for index, row in enumerate(getattr(case, table)):
                label = str(getattr(row, field, ""))
                if (first := spellings.setdefault(label.casefold(), label)) != label:
                    message = f"{label!r} is spelt {first!r} elsewhere"
                    yield Fault(table, index, str(row.name), field, message)


@_relations.register
def _thermal_problems(unit: ThermalUnit) -> Problems:
    if unit.min_mw > unit.max_mw:
        yield from _at_most(unit, "max_mw", "min_mw")
        return
    yield from _at_least(unit, "min_mw", "start_limit_mw", "stop_limit_mw", slack=_ROUNDING)
    yield from _at_most(unit, "max_mw", "start_min_mw", "stop_min_mw", "regulating_min_mw")
    if (most_mw := unit.regulating_max_mw) < max(unit.min_mw, unit.regulating_min_mw):
        yield "regulating_max_mw", f"{most_mw:g} is below min_mw or regulating_min_mw"
    yield from _cost_problems(unit)
    yield from _initial_problems(unit)


def _cost_problems(unit: ThermalUnit) -> Problems:
    ends_mw = [end for end, _ in unit.energy_blocks]
    if unit.max_mw and any(after <= before for before, after in pairwise([0.0, *ends_mw])):
        yield "energy_usd_per_mwh", f"the blocks must end at rising MW above 0, not {ends_mw}"
    elif ends_mw[-1] < unit.max_mw - _ROUNDING:
        yield "energy_usd_per_mwh", f"the blocks end at {ends_mw[-1]:g} MW, short of max_mw"
    dispatchable = [price for end, price in unit.energy_blocks if end > unit.min_mw + _ROUNDING]
    for before, after in pairwise(dispatchable):
        if after < before - _ROUNDING:
            yield "energy_usd_per_mwh", f"not convex: the price falls from {before:g} to {after:g}"
    if min(min(tier) for tier in unit.start_tiers) < 0:
        yield "start_usd", "must not be negative"
    for (hours, cost), (later_hours, later_cost) in pairwise(unit.start_tiers):
        if later_hours <= hours or later_cost < cost:
            yield "start_usd", "the hours off must rise from tier to tier, and the cost not fall"


def _initial_problems(unit: ThermalUnit) -> Problems:
    status_h, mw = unit.initial_status_h, unit.initial_mw
    if status_h is None:
        if mw is not None:
            yield "initial_mw", "needs initial_status_h as well"
    elif status_h < 0:
        if mw:
            yield "initial_mw", f"is {mw:g}, but initial_status_h says the unit is off"
        if unit.must_run and -status_h < unit.min_down_h:
            yield "initial_status_h", "the unit must run, but is within its minimum down time"
    elif mw is not None and not unit.min_mw - _ROUNDING <= mw <= unit.max_mw + _ROUNDING:
        yield "initial_mw", f"{mw:g} is outside {unit.min_mw:g} to {unit.max_mw:g} MW"


@_relations.register
def _storage_problems(unit: Storage) -> Problems:
    if unit.cyclic and unit.initial_mwh:
        yield "initial_mwh", "cannot be given for a cyclic store, whose level the market chooses"
    leak_mw = -log1p(-unit.standing_loss_per_h) * unit.min_mwh
    if leak_mw > unit.charge_mw * unit.charge_efficiency:
        yield "standing_loss_per_h", f"takes {leak_mw:g} MW at min_mwh, more than it can charge"
    levels = ("min_mwh" if unit.cyclic else "initial_mwh", "end_of_day_mwh")
    yield from _at_most(unit, "capacity_mwh", *levels)
    yield from _at_least(unit, "min_mwh", *levels)
    if unit.charge_usd_per_mwh > unit.discharge_usd_per_mwh:
        yield "charge_usd_per_mwh", "is above discharge_usd_per_mwh: the unit would buy from itself"


@_relations.register
def _renewable_problems(unit: Renewable) -> Problems:
    fixed_prices = ("tariff_usd_per_mwh", "strike_usd_per_mwh")
    given = {field: usd for field in fixed_prices if (usd := getattr(unit, field)) is not None}
    if len(given) > 1:
        yield "strike_usd_per_mwh", "a plant has a tariff or a contract for differences, not both"
    if unit.pause_at_negative_prices and unit.strike_usd_per_mwh is None:
        yield "pause_at_negative_prices", "has meaning only with strike_usd_per_mwh"
    added = unit.added_usd_per_mwh
    most_usd = unit.energy_usd_per_mwh + (added.mw.max(initial=-inf) if added else 0.0)
    for field, usd in given.items():
        if usd + unit.credit_usd_per_mwh < most_usd:
            yield field, f"{usd:g} and any credit do not cover its running cost of {most_usd:g}"


@_relations.register
def _load_problems(load: Load) -> Problems:
    shares = list(load.bus_shares.values())
    if not all(is_number(share) and share >= 0 for share in shares):
        yield "bus", "each share must be a number, zero or more"
    elif abs(sum(shares) - 1) > _ROUNDING:
        yield "bus", f"the shares add up to {sum(shares):g}, not 1"


def _interface_problems(interface: Interface, case: CaseData) -> Problems:
    known = {str(branch.name) for table in (case.lines, case.links) for branch in table}
    listed: Counter[str] = Counter()
    for field in ("branches", "reversed_branches"):
        for name in getattr(interface, field):
            listed[str(name)] += 1
            if not isinstance(name, str) or name not in known:
                yield field, unknown_name("line or link", name, known)
            elif listed[name] == 2:
                yield field, f"{name!r} is listed twice"
    if not listed:
        yield "branches", "name at least one line or link, here or in reversed_branches"


def _reserve_problems(reserve: Reserve, case: CaseData) -> Problems:
    sizes = reserve.requirement_mw, reserve.load_share, reserve.largest_unit_share
    if not any(sizes) and reserve.error_multiple == 0 and reserve.real_time_error_multiple is None:
        yield "requirement_mw", "give a requirement, a load_share or both, or an error_multiple"
    if is_number(reserve.shortage_usd_per_mwh) and not _has_rising_steps(reserve):
        rule = "must be steps of (up to this share short, $/MWh) in which both rise from above zero"
        rule += ", to below 1 and below shortage_usd_per_mwh"
        yield "shortage_steps", f"{rule}, not {reserve.shortage_steps!r}"
    providers: list[Any] = [*case.thermal_units, *case.renewables, *case.storage]
    labels = {str(label) for unit in providers for label in (unit.name, unit.technology)}
    for label in sorted(set(reserve.eligible) - labels, key=str):
        yield "eligible", unknown_name("unit or technology", label, labels)
    zones = {str(bus.zone) for bus in case.buses}
    for zone in sorted(set(reserve.zones) - zones, key=str):
        yield "zones", unknown_name("zone", zone, zones)
    yield from _service_problems(reserve, case)


def _has_rising_steps(reserve: Reserve) -> bool:
    """Whether its demand curve rises in both share and price."""
    return _both_rise(reserve.shortage_steps, (1.0, reserve.shortage_usd_per_mwh))


def _price_order_problems(lower: Reserve, higher: Reserve) -> Problems:
    """A lower service's shortage may not cost more than that of a higher one.

    Otherwise the ISO would run short of the higher service to fill the lower one.
    """
    if not all(is_number(r.shortage_usd_per_mwh) and _has_rising_steps(r) for r in (lower, higher)):
        return
    if higher.shortage_usd_per_mwh < lower.shortage_usd_per_mwh:
        yield "shortage_usd_per_mwh", f"is above that of {higher.name!r}, which can replace it"
        return
    for share, most_usd in higher.shortage_steps:
        usd = next(usd for up_to, usd in lower.shortage_curve if up_to >= share)
        if usd > most_usd:
            cost = f"a shortage of {share:g} of the requirement costs ${usd:g}/MWh"
            limit = f"the ${most_usd:g} of {higher.name!r}, which can replace it"
            yield "shortage_steps", f"{cost}, above {limit}"
            return


def _service_problems(reserve: Reserve, case: CaseData) -> Problems:
    """What is wrong with a reserve as one of CAISO's ancillary services."""
    service = reserve.service
    if reserve.ramp_share and service not in CASCADE:
        yield "ramp_share", f"has meaning only if service is one of {', '.join(CASCADE)}"
    if service not in ("", *SERVICES):
        yield "service", unknown_name("service", service, SERVICES)
    if service not in SERVICES:
        return
    if reserve.response_minutes is None:
        yield "response_minutes", f"is needed for {service}"
    if reserve.direction == "down" and service in CASCADE[1:]:
        yield "direction", f"must be 'up' for {service} reserve"
    alike = [x for x in case.reserves if x is not reserve and x.direction == reserve.direction]
    for other in (x for x in alike if set(x.zones) == set(reserve.zones)):
        minutes = (other.response_minutes, reserve.response_minutes)
        are_timed = all(map(is_number, minutes))
        in_tiers = service == "non-spinning" and are_timed and minutes[0] != minutes[1]
        cascades = service in CASCADE and other.service in CASCADE
        if other.service == service and not in_tiers:
            yield "service", f"{other.name!r} is already {service} for the same zones"
        elif cascades and cascade_rank(other) < cascade_rank(reserve):
            yield from _price_order_problems(reserve, other)


@dataclass(frozen=True)
class ValueFault(Fault):
    """A fault in one value of a series, or of vintages in their sorted order."""

    position: int


def series_faults(case: CaseData) -> Iterator[Fault]:
    """Each series that has an impossible value or another length than the rest."""
    lengths = Counter(profile.minutes for *_, profile in case.profiles())
    hours = lengths.most_common(1)[0][0] / HOUR_MINUTES if lengths else 0.0
    for table, index, field, profile in case.profiles():
        row = getattr(case, table)[index]
        where = (table, index, str(row.name), field)
        for at, message in _wrong_values(row, field, profile):
            yield ValueFault(*where, f"value {at + 1}, {profile.mw[at]:g}, {message}", at)
        own_hours = profile.minutes / HOUR_MINUTES
        if own_hours != hours:
            yield Fault(*where, f"covers {own_hours:g} h, where the other series cover {hours:g} h")
        elif not own_hours or not own_hours.is_integer():
            yield Fault(*where, f"must cover whole hours, not {own_hours:g}")
    for table in ("loads", "renewables"):
        for index, row in enumerate(getattr(case, table)):
            where = (table, index, str(row.name), "vintages")
            if isinstance(row.vintages, Vintages):
                for at, message in _wrong_vintages(row.vintages, _capacity_mw(row), hours):
                    yield ValueFault(*where, message, at)
                yield from (Fault(*where, text) for text in _wrong_options(row, row.vintages))
            elif row.vintages is not None:
                yield Fault(*where, f"must be a Vintages object, not {type(row.vintages).__name__}")


def _capacity_mw(row: object) -> float:
    """A row's capacity, which is infinite if it has none or if that is itself at fault."""
    capacity_mw = getattr(row, "capacity_mw", inf)
    return float(capacity_mw) if isinstance(capacity_mw, Real) and not capacity_mw < 0 else inf


def _wrong_values(row: Any, field: str, profile: Profile) -> Iterator[tuple[int, str]]:
    finite = np.isfinite(profile.mw)
    checks = [
        (~finite | (profile.mw < 0), "must be a finite number, zero or more"),
        (finite & (profile.mw > _capacity_mw(row) + ROUNDING_MW), "is above capacity_mw"),
    ]
    if "_usd_" in field:
        checks = [(~finite, "must be a finite number")]
    forecast = row.forecast_mw if field == "minimum_mw" else None
    if forecast and forecast.minutes == profile.minutes and np.isfinite(forecast.mw).all():
        available_mw = resample(forecast.mw, forecast.step_minutes, profile.step_minutes)
        checks.append((profile.mw > available_mw + ROUNDING_MW, "is above forecast_mw"))
    for wrong, message in checks:
        if wrong.any():
            yield int(wrong.argmax()), message


def _wrong_vintages(vintages: Vintages, most_mw: float, hours: float) -> Iterator[tuple[int, str]]:
    issued_h, valid_h, mw = vintages.issued_h, vintages.valid_h, vintages.mw
    repeated = np.zeros(len(mw), dtype=bool)
    repeated[1:] = (valid_h[1:] == valid_h[:-1]) & (issued_h[1:] == issued_h[:-1])
    all_mw, step = np.array([mw, *vintages.quantiles_mw.values()]), vintages.step_minutes
    whole = "hour; set step_minutes" if step == HOUR_MINUTES else f"step of {step} minutes"
    off_step = valid_h != np.round(valid_h * (HOUR_MINUTES // step)) * step / HOUR_MINUTES
    outside = ((all_mw < 0) | (all_mw > most_mw + ROUNDING_MW)).any(axis=0)
    for wrong, message in (
        (~np.isfinite([issued_h, valid_h, mw]).all(axis=0), "is not a finite number"),
        (outside, "is negative or above capacity"),
        ((valid_h < 0) | (valid_h >= hours), "is for an hour outside the case"),
        (off_step, f"is not for a whole {whole}"),
        (repeated, "is given twice"),
    ):
        if wrong.any():
            at = int(wrong.argmax())
            yield at, f"the value issued at {issued_h[at]:g} h for {valid_h[at]:g} h {message}"
            return


def _wrong_options(row: Any, vintages: Vintages) -> Iterator[str]:
    if vintages.filled and row.actual_mw is None:
        yield "cannot be filled without actual_mw, from which their errors are measured"
    # A forecaster's quantiles cross now and then, but not on the whole.
    for (low, low_mw), (high, high_mw) in pairwise(vintages.quantiles_mw.items()):
        if np.nansum(np.sign(high_mw - low_mw)) < 0:
            yield f"the {low:g} quantile is mostly above the {high:g} quantile"
