"""Deviations, netted over an owner's plants and over time. Arrays are by participant and period."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gateclosure.cases.profile import Floats

# Anything smaller is solver noise, which must not attract a whole hour's uplift.
NOISE_MW = 1e-3


class Netting(NamedTuple):
    """What offsets what: the rows of one owner, within each block of `periods`."""

    # By row. A blank owner stands alone, and so does every row if none are given.
    owners: Sequence[str]
    periods: int

    def totals(self, values: Floats) -> Floats:
        """In each place, the sum over its owner's rows and over its block."""
        blocks = values.shape[1] // self.periods
        summed = values.reshape(len(values), blocks, self.periods).sum(axis=2)
        plants = defaultdict(list)
        for row, owner in enumerate(self.owners):
            plants[owner].append(row)
        for owner, rows in plants.items():
            if owner and len(rows) > 1:
                summed[rows] = summed[rows].sum(axis=0)
        return np.repeat(summed, self.periods, axis=1)

    def shared_out(self, net: Floats, parts: Floats) -> Floats:
        """Each total in `net`, spread over those of its `parts` that have its sign."""
        weights = np.maximum(np.sign(net) * parts, 0)
        whole = self.totals(weights)
        shares: Floats = net * (weights / np.where(whole > 0, whole, 1))
        return shares

    def excess_mw(self, mw: Floats) -> Floats:
        """What is above zero once netted, as what producers sold less what they now have."""
        net_mw = self.totals(mw)
        return self.shared_out(np.where(net_mw > NOISE_MW, net_mw, 0), mw)

    def by_row(self) -> "Netting":
        """Over time alone."""
        return Netting((), self.periods)


def shares_of_each_row(weights: Floats) -> Floats:
    """Weights of zero or more, scaled to add up to 1 in each row that has any."""
    totals = weights.sum(axis=1, keepdims=True)
    shares: Floats = weights / np.where(totals > 0, totals, 1)
    return shares
