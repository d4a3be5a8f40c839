"""Says why a stage is infeasible, by finding the smallest violation that would cure it."""

from dataclasses import replace

import numpy as np

from gateclosure.cases.profile import DAY_MINUTES, HOUR_MINUTES
from gateclosure.common.errors import abridged
from gateclosure.iso.formulation.balance import surplus_buses
from gateclosure.iso.formulation.builder import RELIABILITY
from gateclosure.iso.formulation.program import Compiled, Program
from gateclosure.iso.market.problem import StageProblem
from gateclosure.iso.solver.backends import Effort
from gateclosure.iso.solver.highs import Highs

_SECONDS = 60.0


def explain_infeasibility(compiled: Compiled, problem: StageProblem, program: Program) -> str:
    registry, window = problem.market.registry, problem.gate.window
    buses, limits = registry.network.buses, registry.flow_limits
    overloads = [f"{limits.label(limit)} is overloaded" for limit in compiled.watched_lines]
    subjects = {
        "unserved": [
            f"load {registry.load_names[load]!r} is short" for load in registry.point_load
        ],
        "shortage": [
            f"reserve {registry.reserves[product].name!r} is short"
            for product in registry.products_of(problem.gate.stage)
        ],
        "surplus": [f"bus {buses[bus].name!r} is oversupplied" for bus in surplus_buses(registry)],
        "overload": overloads,
        "reverse_overload": overloads,
    }
    if problem.forecast_mw is not None:
        for name in ("surplus", "overload", "reverse_overload"):
            subjects[RELIABILITY + name] = [f"for the forecast, {text}" for text in subjects[name]]
    forbidden = compiled.mask(*subjects) & (program.upper == 0)
    # Load is the last thing to give up, so a lack of reserve is reported as that.
    cost = forbidden * (1.0 + compiled.mask("unserved"))
    upper = np.where(forbidden, np.inf, program.upper)
    softened = replace(program, cost=cost, constant=0.0, upper=upper)
    solution = Highs().solve(softened, Effort(gap=0.01, seconds=_SECONDS))
    if solution.status == "infeasible":
        return "infeasible: the units' own limits and initial state cannot be met"
    if not solution.found:
        return f"infeasible, for a reason that was not found in {_SECONDS:g} s"

    faults = []
    for name, labels in subjects.items():
        violation_mw = (solution.x * forbidden)[compiled.columns(name)]
        for row, period in zip(*np.nonzero(violation_mw > 1e-6), strict=True):
            minute = (
                window.start_minute + period * window.step_minutes - problem.gate.day * DAY_MINUTES
            )
            hour, past = divmod(int(minute), HOUR_MINUTES)
            when = f"in hour {hour + 1} (from {hour % 24:02}:{past:02})"
            faults.append((period, f"{when} {labels[row]} by {violation_mw[row, period]:,.6g} MW"))
    return "infeasible: " + "; ".join(abridged([text for _, text in sorted(faults)], 3))
