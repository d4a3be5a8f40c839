"""Loss-of-load expectation, and fleets scaled or retired to a target (NREL sections 3.1, 3.2).

A unit's forced outage rate is its mean time to repair over the sum of its mean times to repair and
to failure. Capacities are convolved exactly, to 0.1 MW.

`adjust_fleet` minimises capital cost plus a year's operating cost, which comes from dispatching 40
blocks of the net load duration curve in order of full-load cost. As in NREL's section 3.2, a MILP
picks the cheapest fleet for a reserve margin, and the margin is searched until the target is just
met. Single retirements, returns and exchanges then lower the cost while they can.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import compress, product
from math import inf
from pathlib import Path

import cvxpy as cp
import numpy as np

from gateclosure.cases.case import Case
from gateclosure.cases.fields import is_number
from gateclosure.cases.loading import load_case
from gateclosure.cases.profile import Flags, Floats, Profile, changed_vintages
from gateclosure.cases.resources import Load, Renewable, Storage, ThermalUnit
from gateclosure.common.errors import GateclosureError, InputError, refuse_unknown
from gateclosure.experiments.analysis.revenue import YEAR_H, capital_costs
from gateclosure.iso.formulation.builder import Vector
from gateclosure.iso.market.fleet import Fleet, column


def actual_mw(case: Case, rows: Sequence[Load | Renewable]) -> Floats:
    """The rows' total in each of the case's finest steps, before any curtailment."""
    mw = ((x.actual_mw or x.forecast_mw).between(0, case.minutes, case.step_minutes) for x in rows)
    return sum(mw, np.zeros(case.minutes // case.step_minutes))


class LossOfLoad:
    """A case's loss-of-load expectation, for any subset of its thermal units."""

    def __init__(self, case: Case) -> None:
        repair_h = column(units := case.thermal_units, "mean_time_to_repair_h")
        self.outage_rates = repair_h / (repair_h + column(units, "mean_time_to_failure_h"))
        if not self.outage_rates.any():
            raise InputError(
                f"case {case.name!r} has no forced outage rates: give its thermal units "
                "mean_time_to_failure_h and mean_time_to_repair_h"
            )
        self.net_load_mw = actual_mw(case, case.loads) - actual_mw(case, case.renewables)
        max_mw = column(units, "max_mw")
        per_mw = 1 if (max_mw == max_mw.round()).all() else 10
        self._sizes = np.round(max_mw * per_mw).astype(np.int64)
        levels_mw = np.arange(self._sizes.sum() + 1) / per_mw
        met = np.searchsorted(np.sort(self.net_load_mw), levels_mw + 1e-9, side="right")
        self._short_h_per_year = YEAR_H * (1 - met / len(self.net_load_mw))

    def h_per_year(self, kept: Flags) -> float:
        """Expected hours a year, from the convolved distribution of the kept units' capacity."""
        probability, top = np.zeros(len(self._short_h_per_year)), 1
        probability[0] = 1
        for size, rate in zip(self._sizes[kept], self.outage_rates[kept], strict=True):
            running = probability[:top] * (1 - rate)
            probability[:top] *= rate
            probability[size : size + top] += running
            top += size
        return float(probability @ self._short_h_per_year)


def loss_of_load_h_per_year(case: Case | str | Path) -> float:
    """The expected hours a year in which available thermal capacity is below net load.

    Net load is actual load less the renewables' actual availability. Units fail independently, and
    the network, storage and operating limits are left out.

    Args:
        case: A `Case`, a built-in case's name or a path. Its thermal units need mean times to
            failure and to repair, and its actual series are taken to be typical of a year.
    """
    case = load_case(case)
    return LossOfLoad(case).h_per_year(np.ones(len(case.thermal_units), dtype=bool))


def energy_share(case: Case, technology: str) -> float:
    """A renewable technology's energy before curtailment, as a share of the load's."""
    plants = [unit for unit in case.renewables if unit.technology == technology]
    return float(actual_mw(case, plants).sum() / actual_mw(case, case.loads).sum())


def scale_renewables(case: Case | str | Path, shares: Mapping[str, float]) -> Case:
    """A copy of a case with its renewables resized. Lines and reserve requirements do not change.

    Args:
        case: A `Case`, a built-in case's name or a path.
        shares: For each technology to resize, its energy before curtailment as a share of the
            load's, as in `{"wind": 0.3}`.
    """
    case = load_case(case)
    if not isinstance(shares, Mapping) or not all(
        is_number(share) and 0 < share < inf for share in shares.values()
    ):
        raise InputError("shares must map technologies to numbers above zero, such as 0.3 for 30%")
    if not actual_mw(case, case.loads).any():
        raise InputError(f"case {case.name!r} has no load to take a share of")
    refuse_unknown("renewable technology", shares, {unit.technology for unit in case.renewables})
    plants = list(case.renewables)
    for technology, share in shares.items():
        if not (present := energy_share(case, technology)):
            raise InputError(f"{technology!r} produces nothing, so it cannot be scaled")
        plants = [_scaled(x, share / present) if x.technology == technology else x for x in plants]
    return replace(case, renewables=plants)


def _scaled(unit: Renewable, factor: float) -> Renewable:
    series = {name: getattr(unit, name) for name in ("forecast_mw", "actual_mw", "minimum_mw")}
    series = {name: x and Profile(x.mw * factor, x.step_minutes) for name, x in series.items()}
    vintages = unit.vintages and changed_vintages(unit.vintages, factor)
    return replace(unit, capacity_mw=unit.capacity_mw * factor, vintages=vintages, **series)


_LOAD_BLOCKS = 40
_BISECTIONS = 12


class _Costs:
    """A fleet's capital cost, plus a year of merit-order dispatch on capacity net of outages."""

    def __init__(self, fleet: Fleet, risk: LossOfLoad, capital_usd_per_mw_year: Floats) -> None:
        self.firm_mw = fleet.max_mw * (1 - risk.outage_rates)
        self._capital_usd = fleet.max_mw * capital_usd_per_mw_year
        full_usd_per_h = fleet.variable_usd_per_h(np.ones((len(fleet), 1)), fleet.max_mw[:, None])
        size_mw = np.where(fleet.max_mw > 0, fleet.max_mw, np.inf)
        usd_per_mwh = (full_usd_per_h[:, 0] + fleet.no_load_usd_per_h) / size_mw
        # Load that no unit covers costs what the dearest would, so that shedding saves nothing.
        self._saving_usd_per_mwh = usd_per_mwh.max() - usd_per_mwh
        self._merit = np.argsort(usd_per_mwh, kind="stable")
        ordered_mw = np.sort(np.maximum(risk.net_load_mw, 0))
        blocks = np.array_split(ordered_mw, min(_LOAD_BLOCKS, len(ordered_mw)))
        self._load_mw = np.array([block.mean() for block in blocks])
        self._hours = np.array([len(block) for block in blocks]) * YEAR_H / len(ordered_mw)

    def usd(self, kept: Flags) -> float:
        """A fleet's yearly cost, less a constant that is the same for every fleet."""
        stack_mw = np.cumsum((self.firm_mw * kept)[self._merit])
        mwh = np.diff(np.minimum(stack_mw[:, None], self._load_mw) @ self._hours, prepend=0)
        return float(self._capital_usd @ kept - self._saving_usd_per_mwh[self._merit] @ mwh)

    def cheapest(self, fixed: Flags, least_firm_mw: float) -> Flags:
        """The cheapest fleet that has the `fixed` units and at least this firm capacity."""
        kept: Vector = cp.Variable(len(fixed), integer=True, bounds=[fixed.astype(float), 1])
        output_mw: Vector = cp.Variable((len(fixed), len(self._hours)), nonneg=True)
        usd = self._capital_usd @ kept - self._saving_usd_per_mwh @ output_mw @ self._hours
        rows = [
            output_mw <= (np.diag(self.firm_mw) @ kept)[:, None] @ np.ones((1, len(self._hours))),
            np.ones(len(fixed)) @ output_mw <= self._load_mw,
            self.firm_mw @ kept >= least_firm_mw,
        ]
        problem = cp.Problem(cp.Minimize(usd), rows)
        # The first solve in a process fixes HiGHS's thread count. Clearing asks for one, but a
        # user's own solve may have come first.
        try:
            problem.solve(solver=cp.HIGHS, mip_rel_gap=1e-6, threads=1)
        except cp.SolverError:
            problem.solve(solver=cp.HIGHS, mip_rel_gap=1e-6)
        if problem.status in (cp.INFEASIBLE, cp.settings.INFEASIBLE_OR_UNBOUNDED):
            # HiGHS's presolve can call a feasible model infeasible.
            problem.solve(solver=cp.HIGHS, mip_rel_gap=1e-6, presolve="off")
        if problem.status != cp.OPTIMAL:
            raise GateclosureError(f"the choice of a fleet ended as {problem.status}")
        return np.asarray(kept.value) > 0.5


def adjust_fleet(
    case: Case | str | Path,
    target_h_per_year: float = 2.4,
    *,
    keep: Sequence[str] = (),
    capital_usd_per_mw_year: Mapping[str, float] | None = None,
) -> Case:
    """A copy of a case with thermal units retired, to the cheapest adequate fleet found.

    Args:
        case: A `Case`, a built-in case's name or a path. Its thermal units need mean times to
            failure and to repair, and its actual series are taken to be typical of a year.
        target_h_per_year: The most expected hours of lost load a year. Default 2.4.
        keep: Names or technologies that may not retire. Nuclear and must-run units never do.
            Default none.
        capital_usd_per_mw_year: Annualised capital costs by technology, in $/MW-year, which add to
            or replace the defaults from NREL's Table 8. Every technology that may retire needs one.
    """
    case = load_case(case)
    if not (is_number(target_h_per_year) and 0 < target_h_per_year < YEAR_H):
        raise InputError(f"the target must be hours a year above zero, not {target_h_per_year!r}")
    risk, units = LossOfLoad(case), case.thermal_units
    capital = capital_costs(capital_usd_per_mw_year)
    names = {keep} if isinstance(keep, str) else set(keep)
    refuse_unknown("thermal unit or technology", names, _labels(units))
    fixed = np.array([x.must_run or bool(_labels([x]) & {*names, "nuclear"}) for x in units])
    if missing := sorted({unit.technology for unit in compress(units, ~fixed)} - capital.keys()):
        remedy = "give one in capital_usd_per_mw_year, or keep those units"
        raise InputError(f"no capital cost for {', '.join(missing)}: {remedy}")
    best = np.ones(len(units), dtype=bool)
    if (whole_h := risk.h_per_year(best)) > target_h_per_year:
        raise InputError(
            f"the whole fleet of {case.name!r} loses load for {whole_h:.3g} h a year, so no part "
            f"of it meets a target of {target_h_per_year:g} h"
        )

    # As NREL does: the cheapest fleet for a reserve margin, and a search for the margin.
    costs = _Costs(Fleet(units), risk, np.array([capital.get(x.technology, 0.0) for x in units]))
    low_mw, high_mw = 0.0, float(costs.firm_mw.sum())
    for _ in range(_BISECTIONS):
        kept = costs.cheapest(fixed, firm_mw := (low_mw + high_mw) / 2)
        if risk.h_per_year(kept) > target_h_per_year:
            low_mw = firm_mw
        else:
            high_mw, best = firm_mw, min(best, kept, key=costs.usd)

    # A margin does not see that small units are worth more per MW than large ones.
    while True:
        most_usd = costs.usd(best) - 1
        cheaper = [fleet for fleet in _neighbours(best, fixed) if costs.usd(fleet) < most_usd]
        cheaper.sort(key=costs.usd)
        better = next((x for x in cheaper if risk.h_per_year(x) <= target_h_per_year), None)
        if better is None:
            return _with_units(case, list(compress(units, best)))
        best = better


def _labels(units: Sequence[ThermalUnit | Renewable | Storage]) -> set[str]:
    return {label for unit in units for label in (unit.name, unit.technology)}


def _neighbours(kept: Flags, fixed: Flags) -> Iterator[Flags]:
    """The fleets that are one retirement, one return or one exchange away."""
    places = np.arange(len(kept))
    # No unit has the place -1.
    for leaves, joins in product([-1, *places[kept & ~fixed]], [-1, *places[~kept]]):
        yield kept ^ np.isin(places, (leaves, joins))


def _with_units(case: Case, units: list[ThermalUnit]) -> Case:
    """The case with only these thermal units, and its reserves' providers to match."""
    left, reserves = _labels([*units, *case.renewables, *case.storage]), []
    for reserve in case.reserves:
        eligible = tuple(name for name in reserve.eligible if name in left)
        if reserve.eligible and not eligible:
            raise InputError(f"no provider of reserve {reserve.name!r} would be left; keep one")
        reserves.append(replace(reserve, eligible=eligible))
    return replace(case, thermal_units=units, reserves=reserves)
