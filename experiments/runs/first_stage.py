"""Clears a design's first stage alone."""

import datetime as dt
import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gateclosure.agents.assignment import Policies
from gateclosure.agents.model import MarketModel, resolve
from gateclosure.agents.results.summary import warn_of_violations
from gateclosure.agents.results.tables import soft_violations
from gateclosure.cases.case import Case
from gateclosure.cases.profile import HOUR_MINUTES, Flags, Floats
from gateclosure.common.errors import DataWarning, InputError
from gateclosure.iso.design.gates import Window
from gateclosure.iso.market.problem import StageProblem
from gateclosure.iso.market.schedule import Clearing, awards_mw
from gateclosure.iso.pricing.lost_opportunity import lost_opportunity_usd, thermal_profit_usd
from gateclosure.iso.solver.backends import SolverOptions
from gateclosure.settlement.design import Design
from gateclosure.settlement.presets import load_design

_IMPORTED_DESIGN = "day-ahead-only"


@dataclass(eq=False, repr=False)
class FirstStage:
    """What `clear` returns. Every figure covers the stage's whole window, look-ahead included.

    Tables have a row per period and a column per bus, unit, product or branch.

    Attributes:
        cost_usd: The objective: offered costs and penalties.
        bound_usd: The proven lower bound on `cost_usd`.
        pricing_gap_usd: The duality gap left in convex hull prices; None under any other rule.
        status: "optimal" within the gap, "time-limit" or "unproven".
        audit_violations: The violations that the audit found, as text.
        mitigated: The units whose offers were capped.
        prices: Of energy, in $/MWh.
        price_is_unique: False where other prices would support the same dispatch.
        reserve_prices: In $/MWh.
        on: Each thermal unit's commitment.
        output_mw: Of thermal units, renewables and storage.
        reliability_mw: Their reliability schedule, in a design that has one.
        reliability_award_mw: Thermal units' awards in that schedule.
        reliability_prices: Its prices, in $/MWh.
        flow_mw: Over lines, links and interfaces.
        co2_t: By thermal unit, the tonnes of carbon dioxide that it emits.
        carbon_usd_per_t: The $ that one more tonne under the case's carbon cap would save, with the
            commitment held. None if there is no cap.
        make_whole_usd: By thermal unit, its loss at the prices.
        lost_opportunity_usd: By thermal unit, what it would gain by scheduling itself against them.
    """

    _case: Case
    _problem: StageProblem
    _clearing: Clearing
    cost_usd: float = field(init=False)
    bound_usd: float = field(init=False)
    pricing_gap_usd: float | None = field(init=False)
    status: str = field(init=False)
    audit_violations: tuple[str, ...] = field(init=False)
    mitigated: tuple[str, ...] = field(init=False)
    prices: pd.DataFrame = field(init=False)
    price_is_unique: pd.DataFrame = field(init=False)
    reserve_prices: pd.DataFrame = field(init=False)
    on: pd.DataFrame = field(init=False)
    output_mw: pd.DataFrame = field(init=False)
    co2_t: dict[str, float] = field(init=False)
    carbon_usd_per_t: float | None = field(init=False)
    make_whole_usd: dict[str, float] = field(init=False)

    def __post_init__(self) -> None:
        case, problem, clearing = self._case, self._problem, self._clearing
        schedule, prices = clearing.schedule, clearing.prices
        self._providers: list[Any] = [*case.thermal_units, *case.renewables, *case.storage]
        self.cost_usd, self.bound_usd = clearing.objective_usd, clearing.bound_usd
        self.pricing_gap_usd = _none_if_nan(clearing.pricing_gap_usd)
        self.status, self.audit_violations = clearing.status, clearing.violations
        self.mitigated = problem.market.mitigated
        self.prices = self._table(prices.energy, case.buses)
        self.price_is_unique = self._table(~prices.energy_not_unique, case.buses)
        self.reserve_prices = self._table(prices.reserve, case.reserves)
        self.on = self._table(schedule.on > 0, case.thermal_units)
        self.output_mw = self._table(schedule.output_mw, self._providers)
        mwh = schedule.thermal_mw @ problem.weights * problem.gate.window.step_h
        self.co2_t = self._by_unit(mwh * problem.market.fleet.co2_t_per_mwh)
        self.carbon_usd_per_t = _none_if_nan(clearing.carbon_usd_per_t)
        profit_usd = thermal_profit_usd(problem, schedule, prices)
        self.make_whole_usd = self._by_unit(np.maximum(-profit_usd, 0))

    def __repr__(self) -> str:
        return f"<FirstStage of {self._case.name!r}: ${self.cost_usd:,.2f}, {self.status}>"

    @property
    def reliability_mw(self) -> pd.DataFrame:
        return self._reliability_table(self._clearing.schedule.reliability_mw, self._providers)

    @property
    def reliability_award_mw(self) -> pd.DataFrame:
        awarded_mw = awards_mw(self._problem.market, self._clearing.schedule)
        return self._reliability_table(awarded_mw, self._case.thermal_units)

    @property
    def reliability_prices(self) -> pd.DataFrame:
        return self._reliability_table(self._clearing.prices.reliability, self._case.buses)

    @property
    def flow_mw(self) -> pd.DataFrame:
        case, network = self._case, self._problem.market.system.network
        flow_mw = network.with_interfaces(self._clearing.schedule.flow_mw)
        return self._table(flow_mw, [*case.lines, *case.links, *case.interfaces])

    @cached_property
    def lost_opportunity_usd(self) -> dict[str, float]:
        usd = lost_opportunity_usd(self._problem, self._clearing.schedule, self._clearing.prices)
        return self._by_unit(usd)

    def summary(self) -> dict[str, Any]:
        """What `gateclosure clear --json` prints."""
        gate, market = self._clearing.gate, self._problem.market
        violations = soft_violations(market, self._clearing.schedule, self._clearing.prices)
        summary: dict[str, Any] = {
            "cost": self.cost_usd,
            "bound": self.bound_usd,
            "status": self.status,
            "pricing_gap": self.pricing_gap_usd,
            "binding_periods": gate.binding.periods,
            "prices": self.prices.to_dict("list"),
            "price_is_unique": self.price_is_unique.to_dict("list"),
            "reserve_prices": self.reserve_prices.to_dict("list"),
            "output": self.output_mw.to_dict("list"),
            "make_whole": self.make_whole_usd,
            "lost_opportunity": self.lost_opportunity_usd,
            **{
                f"{kind.replace(' ', '_')}_mwh": round(float(mw.sum()) * gate.window.step_h, 6)
                for kind, _, mw in violations
            },
            "audit_violations": len(self.audit_violations),
        }
        if market.fleet.co2_t_per_mwh.any():
            summary |= {"co2_t": self.co2_t, "carbon_usd_per_t": self.carbon_usd_per_t}
        if market.system.mitigation_margin is not None:
            summary["mitigated"] = list(self.mitigated)
        if market.system.reliability:
            summary["reliability_output"] = self.reliability_mw.to_dict("list")
            summary["reliability_awards"] = self.reliability_award_mw.to_dict("list")
            summary["reliability_prices"] = self.reliability_prices.to_dict("list")
        return summary

    def _reliability_table(self, values: Floats, rows: Any) -> pd.DataFrame:
        if self._problem.forecast_mw is None:
            raise InputError("this design has no reliability schedule")
        return self._table(values, rows)

    def _by_unit(self, usd: Floats) -> dict[str, float]:
        rounded = (usd.round(6) + 0.0).tolist()
        return dict(zip(self._problem.market.fleet.names, rounded, strict=True))

    def _table(self, values: Floats | Flags, rows: Any) -> pd.DataFrame:
        times = [self._case.time_at(at) for at in range(*self._clearing.gate.window.span)]
        return pd.DataFrame(values.T, pd.DatetimeIndex(times), [row.name for row in rows])


def _none_if_nan(value: float) -> float | None:
    return None if np.isnan(value) else float(value)


def clear(
    case: Case | str | Path,
    design: Design | str | Path | None = None,
    *,
    policies: Policies | None = None,
    start: dt.date | str | None = None,
    solver: SolverOptions | None = None,
    pricing: object = None,
) -> FirstStage:
    """Clear the first stage alone.

    Args:
        case: A `Case`, a built-in case's name, or the path of a case.
        design: A `Design`, a preset's name, or a TOML file. By default the case's own. If that has
            a single stage, as an imported case's does, the stage covers the whole case.
        policies: Policies by participant, owner or technology, in that order of precedence. By
            default producers and loads follow `AlwaysUpdate()`, and other units `Truthful()`.
        start: The delivery day. By default the case's first.
        solver: The MIP gap, time limit and solver. By default `SolverOptions()`.
        pricing: A pricing rule or its name. By default the design's.
    """
    case, chosen = resolve(case, design, start=start)
    if design is None and case.default_design == _IMPORTED_DESIGN:
        # Any actuals that were added to it play no part in a first stage.
        chosen = load_design(_IMPORTED_DESIGN)
    if design is None and len(chosen.stages) == 1:
        whole = replace(chosen.stages[0], horizon_h=case.minutes / HOUR_MINUTES, look_ahead_h=0)
        if case.default_design == _IMPORTED_DESIGN:
            whole = replace(whole, step_minutes=_forward_step_minutes(case))
        chosen = replace(chosen, stages=[whole])
    if pricing is not None:
        chosen = replace(chosen, pricing=pricing)
    model = MarketModel(case, chosen, policies=policies, start=start, solver=solver, collect=False)
    assert model.next_gate is not None
    if case.default_design == _IMPORTED_DESIGN:
        _warn_if_cut(case, model.next_gate.window)
    submissions = model.take_submissions(model.next_gate)
    result = FirstStage(model.case, *model.iso.operator.clear(model.next_gate, submissions))
    # The model refers to itself, so its solvers' memory would be held until the next collection.
    del model.iso.operator
    warn_of_violations(len(result.audit_violations))
    return result


def _forward_step_minutes(case: Case) -> int:
    """The finest step of the series that a forward market reads."""
    real_time = ("actual_mw", "real_time_requirement_mw")
    return min(x.step_minutes for *_, name, x in case.profiles() if name not in real_time)


def _warn_if_cut(case: Case, window: Window) -> None:
    """An imported case is one problem, so its user must be told if only a part is cleared."""
    left_h = (case.minutes - window.start_minute) / HOUR_MINUTES
    step_minutes = _forward_step_minutes(case)
    if window.end_minute < case.minutes or window.step_minutes > step_minutes:
        message = (
            f"this design clears {window.periods * window.step_h:g} h in steps of "
            f"{window.step_minutes} min, and case {case.name!r} has {left_h:g} h in steps of "
            f"{step_minutes} min; give no design to clear it whole"
        )
        warnings.warn(message, DataWarning, stacklevel=3)
