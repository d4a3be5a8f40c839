"""Wind, solar and hydro give what is available, less what is curtailed: Herrero (A.12)."""

import numpy as np

from gateclosure.cases.profile import Floats
from gateclosure.iso.formulation.builder import Builder, ConstraintGroup, Fields, Tie, Values
from gateclosure.iso.formulation.reserves import Awards
from gateclosure.iso.market.problem import StageProblem


def _add_renewables(b: Builder) -> None:
    rows, count, awards = b.system.renewables, len(b.system.capacity_mw), Awards(b)
    offers = b.market.renewables
    asked = b.hourly(offers.is_priced, offers.usd_per_mwh)
    available = b.given("available", count, lambda problem: problem.available_mw, asked)
    # Herrero (A.12): curtailed <= available. The paper has one total, and ours is for each plant,
    # less any output that must be taken.
    curtailed = b.variable(
        "curtailed",
        count,
        upper=_curtailable_mw,
        usd=b.stage.curtailment_usd_per_mwh * b.step_h,
        tie=Tie(_curtailable_mw, _previous_curtailment_mw),
        given=b.system.must_take,
        added_usd=b.hourly(offers.is_priced, lambda window: -offers.usd_per_mwh(window)),
    )
    b.inject(b.system.provider_bus[rows], available - curtailed)
    # Ours: r+ <= curtailed
    b.at_most("renewable_headroom", awards.of(rows, "up"), curtailed, awards.held_by(rows, "up"))
    curtailable, down = b.given("curtailable", count, _curtailable_mw), awards.of(rows, "down")
    # Ours: r- + curtailed <= available - the output that must be taken
    b.at_most("renewable_floor", down + curtailed, curtailable, awards.held_by(rows, "down"))


def _curtailable_mw(problem: StageProblem) -> Floats:
    return problem.available_mw - problem.minimum_mw


def _previous_curtailment_mw(problem: StageProblem) -> Floats:
    if problem.previous is None:
        return np.zeros_like(problem.available_mw)
    return np.maximum(problem.available_mw - problem.previous.renewable_mw, 0)


def _read(problem: StageProblem, value: Values, known: Fields) -> Fields:
    available_mw = problem.available_mw
    return {"available_mw": available_mw, "renewable_mw": available_mw - value("curtailed")}


RENEWABLES = ConstraintGroup(
    _add_renewables,
    "available curtailed curtailable",
    is_on=lambda gate: len(gate.market.system.capacity_mw),
    read=_read,
)
