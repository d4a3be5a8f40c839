"""Exact convex hull prices, by generating commitments until no resource prefers another."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from gateclosure.cases.profile import Flags, Floats
from gateclosure.iso.design.rules import Pricing
from gateclosure.iso.formulation.program import Compiled, Program
from gateclosure.iso.market.problem import StageProblem
from gateclosure.iso.market.reliability import beyond_adequacy_mw
from gateclosure.iso.market.schedule import Clearing
from gateclosure.iso.pricing.hull_master import Block, master, split
from gateclosure.iso.pricing.lmp import Priced, prices_and_duals
from gateclosure.iso.pricing.pricing_run import (
    PricingRun,
    both_ways,
    charges,
    is_whole,
    optimum,
    regulates,
)
from gateclosure.iso.solver.backends import INTEGRALITY
from gateclosure.iso.solver.highs import Highs

# Each of `_DECISIONS`, by resource and period.
Decisions: TypeAlias = dict[str, Flags]

_NOISE_USD = 1e-5
_DECISIONS = ("on", "regulating", "beyond_adequacy", "charging")


def convex_hull(
    rule: Pricing, run: PricingRun, problem: StageProblem, clearing: Clearing
) -> Priced:
    """The prices, and the most by which their Lagrangian value can fall short of the best."""
    schedule = clearing.schedule
    relaxed = run.solve(problem, schedule, lambda _, program: program)
    compiled, x = relaxed.compiled, relaxed.solution.x
    on, wastes = compiled.value("on", x, problem), bool(both_ways(compiled, x).any())
    integer = compiled.mask(*compiled.integer_variables)
    if not wastes and is_whole(relaxed.program, x, integer):
        # A relaxation that real schedules attain has no gap to the hull.
        prices = relaxed.prices
        is_convex = not (relaxed.program.lower < relaxed.program.upper)[integer].any()
        flags = (prices.energy_not_unique, prices.reserve_not_unique, prices.reliability_not_unique)
        if is_convex or not any(flag.any() for flag in flags):
            return Priced(prices, 0.0)
    cleared = {
        "on": schedule.on > 0,
        "regulating": regulates(problem, schedule),
        "beyond_adequacy": beyond_adequacy_mw(problem.market, schedule) > 0,
        "charging": charges(schedule),
    }
    seeds = [
        cleared,
        *(
            cleared | {"on": own, "regulating": own & cleared["regulating"]}
            for own in _roundings(on)
        ),
    ]
    one_way_storage = wastes
    # As in the clearing, a line's limit and storage's direction count only once they matter.
    while True:
        compiled, program = run.compile(problem)
        if one_way_storage:
            program = replace(program, integer=program.integer | compiled.mask("charging"))
        implied = compiled.mask("start", "stop", "was_on", "warm_start")
        blocks = split(program, compiled.shared_rows(), implied)
        _seed(compiled, blocks, seeds)
        result = _generate(rule.gap, run, problem, compiled, program, blocks)
        if isinstance(result, Priced):
            return result
        one_way_storage |= result == "storage"
        seeds = [cleared, *_found(compiled, blocks)]


def _generate(
    gap: float,
    run: PricingRun,
    problem: StageProblem,
    compiled: Compiled,
    program: Program,
    blocks: Sequence[Block],
) -> Priced | str:
    """The prices and their gap, or else what the program turned out to lack."""
    shared = compiled.shared_rows()
    storage_is_relaxed = not program.integer[compiled.columns("charging")].any()
    while True:
        joined, to_program = master(program, blocks)
        solution = optimum(Highs(), joined)
        x = to_program @ solution.x
        allowed_usd = gap * abs(solution.objective)
        revenue_usd = solution.duals[shared] @ program.matrix[shared]
        if _improve(blocks, program.cost - revenue_usd, x, allowed_usd) is not None:
            if run.lines.watch(problem, compiled.schedule(x, problem)):
                return "lines"
            if storage_is_relaxed and both_ways(compiled, x).any():
                return "storage"
            # The rule for non-unique prices may pick other duals, which must pass the test too.
            prices, duals = prices_and_duals(compiled, problem, joined, solution)
            revenue_usd = duals[shared] @ program.matrix[shared]
            gap_usd = _improve(blocks, program.cost - revenue_usd, x, allowed_usd)
            if gap_usd is not None:
                return Priced(prices, gap_usd)


def _improve(blocks: Sequence[Block], cost: Floats, x: Floats, allowed_usd: float) -> float | None:
    """Add the commitments that beat `x` and return None, or return the gap if there is no need.

    The gap is what the resources would gain in all by leaving `x` for their best schedules.
    """
    gap_usd, better = 0.0, []
    for block in blocks:
        commitment, bound_usd = block.best(cost[block.columns])
        gain_usd = max(float(cost[block.columns] @ x[block.columns]) - bound_usd, 0.0)
        gap_usd += gain_usd
        if gain_usd > _NOISE_USD:
            better.append((block, commitment))
    if gap_usd > allowed_usd and sum(block.add(commitment) for block, commitment in better):
        return None
    return gap_usd


def _roundings(on: Floats) -> list[Flags]:
    """The LP relaxation is close to the hull, so its level sets are good first commitments."""
    levels = [np.unique(np.append(row[row > INTEGRALITY].round(6), 1.0)) for row in on]
    return [
        on >= np.array([own[min(rank, len(own) - 1)] for own in levels])[:, None] - INTEGRALITY
        for rank in range(max(map(len, levels), default=0))
    ]


def _seed(compiled: Compiled, blocks: Sequence[Block], seeds: Sequence[Decisions]) -> None:
    for seed in seeds:
        x = compiled.vector(**seed)
        for block in blocks:
            decisions = block.program.integer
            lower, upper = block.program.lower[decisions], block.program.upper[decisions]
            block.add(np.clip(x[block.columns][decisions], lower, upper) > 0.5)


def _found(compiled: Compiled, blocks: Sequence[Block]) -> Iterator[Decisions]:
    """The blocks' commitments by resource and period, which outlast a change of columns."""
    commitments = [list(block.pieces) for block in blocks]
    for rank in range(max(map(len, commitments))):
        x = np.zeros(compiled.size, dtype=bool)
        for block, own in zip(blocks, commitments, strict=True):
            x[block.columns[block.program.integer]] = np.frombuffer(own[rank % len(own)], bool)
        yield {name: x[compiled.columns(name)] for name in _DECISIONS}
