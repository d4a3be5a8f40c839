"""Storage: charging, discharging, the state of charge, and the reserve that a store can hold."""

from collections.abc import Callable

import numpy as np

from gateclosure.cases.profile import Floats
from gateclosure.iso.formulation.builder import Builder, Columns, ConstraintGroup, Tie, Vector
from gateclosure.iso.formulation.reserves import Awards
from gateclosure.iso.market.problem import VALUE_STEPS, StageProblem

# How long a storage unit must be able to keep up the reserve that it sells.
RESERVE_DURATION_H = 1.0


def _add_storage(b: Builder) -> None:
    units, rows = b.market.storage, b.system.storage
    count, awards = len(units), Awards(b)
    bid, asked = units.added_charge_usd_per_mwh, units.added_discharge_usd_per_mwh
    charge = b.variable(
        "charge",
        count,
        upper=units.charge_mw,
        usd=-units.charge_usd_per_mwh * b.step_h,
        tie=Tie(units.charge_mw, _previous("charge_mw")),
        added_usd=b.hourly(bid, lambda window: -bid.mean(window)),
    )
    discharge = b.variable(
        "discharge",
        count,
        upper=units.discharge_mw,
        usd=units.discharge_usd_per_mwh * b.step_h,
        tie=Tie(units.discharge_mw, _previous("discharge_mw")),
        added_usd=b.hourly(asked, asked.mean),
    )
    b.inject(b.system.provider_bus[rows], discharge - charge)

    # The clearing makes this integer only if a unit would otherwise go both ways at once.
    one_way = units.may_go_both_ways == 0
    charging = b.variable("charging", count, upper=one_way)
    # Ours: charge <= its rating * charging
    b.at_most("charge_direction", charge, b.scale(units.charge_mw, charging), one_way)
    # Ours: discharge <= its rating * (1 - charging)
    b.at_most("discharge_direction", discharge, b.scale(units.discharge_mw, 1 - charging), one_way)

    least, most = _unless_pinned(units.min_mwh), _unless_pinned(units.capacity_mwh)
    stored = b.variable("stored", count, lower=least, upper=most)
    before = b.scale(units.kept_share(b.step_h), b.previous(stored) + _first_level(b))
    gained = b.scale(units.charge_efficiency * b.step_h, charge)
    spent = b.scale(b.step_h / units.discharge_efficiency, discharge)
    # Ours: stored(t) = stored(t-1) * (1 - the standing loss) ^ hours
    #                   + (charge * efficiency - discharge / efficiency) * hours
    b.equal("state_of_charge", stored, before + gained - spent)

    def floor_mwh(problem: StageProblem) -> Floats:
        return problem.stored_floor_mwh

    penalty = b.system.storage_shortfall_usd_per_mwh
    missed = b.variable("target_missed", count, upper=floor_mwh, usd=penalty)
    # Ours: the target <= stored + what is missed, at a penalty
    b.at_most("storage_target", b.given("stored_floor", count, floor_mwh), stored + missed)
    if b.stage.storage != "schedule":
        _add_value(b)

    up, sells_up = awards.of(rows, "up"), awards.held_by(rows, "up")
    down, sells_down = awards.of(rows, "down"), awards.held_by(rows, "down")
    limits = (units.charge_mw, units.discharge_mw, units.capacity_mwh)
    charge_mw, discharge_mw, capacity_mwh = np.repeat(limits, b.periods, axis=1)
    up_mwh = b.scale(RESERVE_DURATION_H / units.discharge_efficiency, up)
    down_mwh = b.scale(RESERVE_DURATION_H * units.charge_efficiency, down)
    # Ours: discharge - charge + r+ <= the discharge rating
    b.at_most("storage_headroom", discharge - charge + up, discharge_mw, sells_up)
    # Ours: charge - discharge + r- <= the charge rating
    b.at_most("storage_footroom", charge - discharge + down, charge_mw, sells_down)
    # Ours: the energy to deliver r+ for an hour + the least state of charge <= stored
    b.at_most("storage_up_energy", up_mwh + units.min_mwh.repeat(b.periods), stored, sells_up)
    # Ours: stored + the energy from absorbing r- for an hour <= capacity
    b.at_most("storage_down_energy", stored + down_mwh, capacity_mwh, sells_down)


def _first_level(b: Builder) -> Vector:
    """What each store holds before the window, in the first period, and zero in the others."""
    units, cycle = b.market.storage, b.structure.cycle_periods
    periods, is_free = np.arange(b.periods), cycle > 0

    def level(if_free_mwh: Floats) -> Callable[[StageProblem], Floats]:
        def bound(problem: StageProblem) -> Floats:
            given_mwh = np.minimum(problem.state.stored_mwh, units.capacity_mwh)
            return np.outer(np.where(is_free, if_free_mwh, given_mwh), periods == 0)

        return bound

    half_full = Tie(units.capacity_mwh, level((units.min_mwh + units.capacity_mwh) / 2))
    first = b.variable(
        "stored_before",
        len(units),
        lower=level(units.min_mwh),
        upper=level(units.capacity_mwh),
        tie=half_full if is_free.any() else None,
        given=~is_free,
    )
    if is_free.any():
        ahead = b.lagged(periods == cycle[:, None] - 1, b["stored"], ahead=True)
        # Ours: a cyclic store's level before the window = its level as the settled periods end
        b.equal("cycle", first, b.in_first_period(is_free, ahead), is_free)
    return first


def _add_value(b: Builder) -> None:
    """What is left at the window's end is credited along a falling curve."""
    units, is_last = b.market.storage, np.arange(b.periods) == b.periods - 1
    store = np.arange(len(units)).repeat(VALUE_STEPS)
    kept = b.variable(
        "kept",
        len(store),
        upper=np.outer((units.capacity_mwh - units.min_mwh)[store] / VALUE_STEPS, is_last),
        added_usd=lambda problem: -np.outer(problem.stored_value_usd_per_mwh, is_last),
    )
    kept_mwh = b.total(store, len(units), kept) + units.min_mwh.repeat(b.periods)
    # Ours: the energy that is credited + the least state of charge <= stored
    b.at_most("stored_value", kept_mwh, b["stored"])


def _unless_pinned(mwh: Floats) -> Callable[[StageProblem], Floats]:
    def bound(problem: StageProblem) -> Floats:
        pinned = problem.limits.pinned_mwh
        return mwh if pinned is None else np.where(np.isnan(pinned), mwh[:, None], pinned)

    return bound


def _previous(field: str) -> Callable[[StageProblem], Floats | float]:
    return lambda problem: 0.0 if problem.previous is None else getattr(problem.previous, field)


STORAGE = ConstraintGroup(
    _add_storage,
    "charge discharge charging stored stored_before target_missed stored_floor kept",
    is_on=lambda gate: len(gate.market.storage),
    read=lambda problem, value, known: {
        "charge_mw": value("charge"),
        "discharge_mw": value("discharge"),
        "stored_mwh": value("stored"),
    },
    columns=lambda market, schedule, *_: Columns(
        schedules=[("stored_mwh", market.system.storage.start, schedule.stored_mwh)]
    ),
)
