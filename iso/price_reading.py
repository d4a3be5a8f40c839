"""Which rows carry prices, and how their duals add up to the prices that are published."""

import numpy as np

from gateclosure.cases.profile import Floats, Ints
from gateclosure.iso.problem import StageProblem
from gateclosure.iso.program import Compiled
from gateclosure.iso.schedule import Prices


def priced_rows(compiled: Compiled) -> Ints:
    """Where duals are not unique, those that come first here are held nearest zero."""
    names = ("balance", "line_flow", "reserve_requirement")
    return np.vstack([compiled.rows(name) for name in names]).T.ravel()


def read_prices(compiled: Compiled, problem: StageProblem, duals: Floats, same: float) -> Prices:
    """`duals` are in $/MWh. Its first row is published; the others show what could differ."""
    registry = problem.market.registry
    network = registry.network
    congestion = (
        network.shift_factors[compiled.watched_lines].T @ duals[:, compiled.rows("line_flow")]
    )
    energy = duals[:, compiled.rows("balance")[network.island]] + congestion
    reserve = np.zeros((len(duals), len(registry.reserves), compiled.periods))
    bought = registry.products_of(problem.gate.stage)
    reserve[:, bought] = duals[:, compiled.rows("reserve_requirement")]
    return Prices(
        energy=_published(energy),
        congestion=_published(congestion),
        reserve=_published(reserve),
        energy_not_unique=np.ptp(energy, axis=0) > same,
        reserve_not_unique=np.ptp(reserve, axis=0) > same,
    )


def _published(options: Floats) -> Floats:
    """Rounding drops solver noise and negative zeros."""
    published: Floats = np.round(options[0], 9) + 0.0
    return published
