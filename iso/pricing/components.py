"""Adds up the formulation's terms of each price, from the duals of their rows."""

import numpy as np

from gateclosure.cases.profile import Floats, Ints
from gateclosure.iso.formulation.builder import RELIABILITY
from gateclosure.iso.formulation.program import Compiled
from gateclosure.iso.market.problem import StageProblem
from gateclosure.iso.market.schedule import Prices

# Prices closer than this, in $/MWh, are the same.
SAME_PRICE = 1e-4


def priced_rows(compiled: Compiled) -> Ints:
    """Where duals are not unique, those that come first here are held nearest zero."""
    groups = (
        [compiled.rows(term.rows) for term in compiled.price_terms if term.prefix == prefix]
        for prefix in (RELIABILITY, "")
    )
    return np.concatenate([np.vstack(rows).T.ravel() for rows in groups if rows])


def read_prices(compiled: Compiled, problem: StageProblem, duals: Floats) -> Prices:
    """`duals` are in $/MWh. Its first row is published; the others show what could differ."""
    registry, buses = problem.market.registry, len(problem.market.registry.network.buses)

    def total(prefix: str, count: int, *parts: str) -> Floats:
        terms = (t for t in compiled.price_terms if t.prefix == prefix and t.part in parts)
        zero = np.zeros((len(duals), count, compiled.periods))
        own = problem.for_reliability if prefix and problem.forecast_mw is not None else problem
        return sum((t.of_duals(duals[:, compiled.rows(t.rows)], own) for t in terms), zero)

    at_bus = ("reference", "congestion", "loss")
    energy, reserve = total("", buses, *at_bus), total("", len(registry.reserves), "reserve")
    reliability = total(RELIABILITY, buses if registry.reliability else 0, *at_bus)
    limits = np.zeros((registry.flow_limits.count * problem.is_trial, compiled.periods))
    if problem.is_trial:
        limits[compiled.watched_lines] = duals[0, compiled.rows("line_flow")]
    return Prices(
        energy=_published(energy),
        congestion=_published(total("", buses, "congestion")),
        loss=_published(total("", buses, "loss")),
        reserve=_published(reserve),
        energy_not_unique=np.ptp(energy, axis=0) > SAME_PRICE,
        reserve_not_unique=np.ptp(reserve, axis=0) > SAME_PRICE,
        reliability=_published(reliability),
        reliability_not_unique=np.ptp(reliability, axis=0) > SAME_PRICE,
        limits=limits,
    )


def _published(options: Floats) -> Floats:
    """Rounding drops solver noise and negative zeros."""
    published: Floats = np.round(options[0], 9) + 0.0
    return published
