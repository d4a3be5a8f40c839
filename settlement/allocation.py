"""Who pays a settlement's uplift: those who deviate (Herrero C.17), or load."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gateclosure.cases.profile import HOUR_MINUTES, Floats, resample
from gateclosure.common.errors import InputError
from gateclosure.iso.design.rules import Allocation, OwnRule, rule_output
from gateclosure.iso.market.schedule import Schedule
from gateclosure.iso.operation.operator import ClearedDay
from gateclosure.settlement.netting import Netting
from gateclosure.settlement.positions import Position
from gateclosure.settlement.revenue import load_basis

DEVIATION = "uplift, charged on deviation"
CONSUMPTION = "uplift, charged on consumption"
SCHEDULE = "uplift, charged on scheduled demand"
_NOISE_USD = 1e-3


class Charge(NamedTuple):
    """A part of one settlement's uplift, as a rate on a quantity. Columns are hours, or the day."""

    why: str
    # By payer, then trader if they pay.
    quantity: Floats
    rate: Floats
    # By thermal unit: the uplift that it is a part of.
    sources_usd: Floats
    unit: str = "MWh"


@dataclass(frozen=True, eq=False, slots=True)
class AllocationView:
    """What an allocation rule sees of one settlement. Arrays have a column per hour.

    Attributes:
        stage: The stage that is settled.
        payers: The names of the renewables, then the loads.
        deviation_mwh: By payer: MWh that were sold and are no longer there, or that are newly
            bought.
        scheduled_mwh: By payer: MWh consumed in this settlement's position.
        consumed_mwh: By payer: MWh consumed in delivery.
        shortfall_usd: By thermal unit: its shortfall, in $.
        uplift_usd: By thermal unit: its uplift for the whole day, in $.
    """

    stage: str
    payers: tuple[str, ...]
    deviation_mwh: Floats
    scheduled_mwh: Floats
    consumed_mwh: Floats
    shortfall_usd: Floats
    uplift_usd: Floats
    # For the built-in rules.
    _day: ClearedDay
    _before: Schedule
    _position: Position
    _shortfall_by_period_usd: Floats
    _deviation_mw: Floats


def allocation_view(
    day: ClearedDay,
    before: Schedule,
    position: Position,
    delivered: Schedule,
    shortfall_usd: Floats,
    uplift_usd: Floats,
    netting: Netting,
) -> AllocationView:
    """`netting` is of the renewables."""
    registry, now = day.market.registry, position.schedule

    def hourly(values: Floats) -> Floats:
        return resample(values, day.window.step_minutes, HOUR_MINUTES)

    # Being curtailed is no deviation.
    lacking_mw = netting.excess_mw(before.renewable_mw - now.available_mw)
    scheduled_mw, consumed_mw = (registry.by_load(s.served_mw(registry)) for s in (now, delivered))
    wanted_mw, wanted_before_mw = (
        s.demand_mw - registry.by_load(s.declined_mw) for s in (now, before)
    )
    added_mw = np.minimum(wanted_mw - wanted_before_mw, scheduled_mw)
    deviation_mw = np.vstack([lacking_mw, netting.by_row().excess_mw(added_mw)])
    nothing = np.zeros_like(lacking_mw)
    return AllocationView(
        stage=position.stage.name,
        payers=(*registry.provider_names[registry.renewables], *registry.load_names),
        deviation_mwh=hourly(deviation_mw),
        scheduled_mwh=hourly(np.vstack([nothing, scheduled_mw])),
        consumed_mwh=hourly(np.vstack([nothing, consumed_mw])),
        shortfall_usd=hourly(shortfall_usd) / day.window.step_h,
        uplift_usd=uplift_usd.copy(),
        _day=day,
        _before=before,
        _position=position,
        _shortfall_by_period_usd=shortfall_usd,
        _deviation_mw=deviation_mw,
    )


def uplift_charges(rule: Allocation | OwnRule, view: AllocationView) -> list[Charge]:
    if isinstance(rule, Allocation):
        return list(rule.charges(view))
    paid_usd = view.uplift_usd[:, None].copy()
    why, shares = f"uplift, shared out by {rule.name}", _own_shares(rule, view)[:, None]
    return [Charge(why, shares, paid_usd.sum(axis=0), paid_usd, "share")]


def _own_shares(own: OwnRule, view: AllocationView) -> Floats:
    """Each payer's share of a settlement's uplift, and then each trader's."""
    answer = own.rule.weights(view)
    everyone = len(view.payers) + len(view._day.market.registry.trader_names)
    # Only a rule that knows of traders gives them weights.
    has_traders = np.size(np.array(answer, dtype=object)) == everyone
    weights = rule_output(own, "weights", answer, (everyone if has_traders else len(view.payers),))
    if weights.min() < 0 or not weights.any():
        raise InputError(
            f"{own.name}: the weights in {view.stage!r} must be zero or more, and not all zero"
        )
    return np.pad(weights / float(weights.sum()), (0, everyone - len(weights)))


def by_load_share(view: AllocationView) -> list[Charge]:
    paid_usd, consumed_mwh = view.uplift_usd[:, None], view.consumed_mwh.sum(axis=1, keepdims=True)
    return [on_loads(view, CONSUMPTION, consumed_mwh, paid_usd)]


def by_deviation(view: AllocationView) -> list[Charge]:
    weight = np.maximum(view.shortfall_usd.sum(axis=0), 0)
    if weight.max() <= _NOISE_USD:
        # C.17 divides by zero when others' profits hide the shortfall in every hour.
        weight = np.maximum(view.shortfall_usd[view.uplift_usd > 0].sum(axis=0), 0)
    due_usd = np.outer(view.uplift_usd, weight / weight.sum())
    # It also does so in an hour with no deviation; load pays that hour's share.
    deviates = view.deviation_mwh.sum(axis=0) > 0
    return [
        at_rate(DEVIATION, view.deviation_mwh, due_usd * deviates)[0],
        on_loads(view, SCHEDULE, view.scheduled_mwh, due_usd * ~deviates),
    ]


def at_rate(
    why: str, mwh: Floats, due_usd: Floats, least_mwh: Floats | float = 0.0
) -> tuple[Charge, Floats]:
    """Units' uplift over the payers' MWh, or over `least_mwh` if that is more; and what is left."""
    basis_mwh = np.maximum(mwh.sum(axis=0), least_mwh)
    per_mwh = 1 / np.where(basis_mwh > 0, basis_mwh, np.inf)
    left_share = np.where(basis_mwh > 0, (basis_mwh - mwh.sum(axis=0)) * per_mwh, 1)
    return Charge(why, mwh, due_usd.sum(axis=0) * per_mwh, due_usd), due_usd * left_share


def on_loads(view: AllocationView, why: str, mwh: Floats, due_usd: Floats) -> Charge:
    loads = len(view._day.market.registry.load_names)
    basis_mwh = np.vstack([np.zeros_like(mwh[:-loads]), load_basis(mwh[-loads:])])
    return at_rate(why, basis_mwh, due_usd)[0]
