"""Equilibria of a finite game whose payoffs are costly to compute.

A profile holds each player's choice.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from typing import Any

import nashpy
import numpy as np

from gateclosure.cases.profile import Floats
from gateclosure.common.errors import tell
from gateclosure.experiments.timing.experiment import CENT_USD

Profile = tuple[int, ...]
# Support enumeration tries 3,431 pairs of supports at this size, and four times more at the next.
MOST_CHOICES_TO_ENUMERATE = 7


def deviations(profile: Profile, player: int, choices: int) -> list[Profile]:
    """The profiles that one player can reach alone, its own among them."""
    return [(*profile[:player], choice, *profile[player + 1 :]) for choice in range(choices)]


def best_response_search(
    payoffs_of: Callable[[Sequence[Profile]], Sequence[Floats]], profile: Profile, choices: int
) -> None:
    """The players reply in turn, asking for payoffs, until none moves or they go in a circle."""
    seen = set()
    while profile not in seen:
        seen.add(profile)
        for player in range(len(profile)):
            options = deviations(profile, player, choices)
            usd = np.array([payoffs[player] for payoffs in payoffs_of(options)])
            if usd.max() > usd[profile[player]] + CENT_USD:
                profile = options[int(usd.argmax())]


def mixed_equilibria(row_usd: Floats, column_usd: Floats) -> Iterator[tuple[Floats, Floats]]:
    """Two players' equilibria in which someone randomises. With ties in pay some may be missed."""
    rows, columns = _undominated(row_usd, column_usd)
    if min(len(rows), len(columns)) < 2:
        return
    kept = [np.round(usd[np.ix_(rows, columns)], 2) for usd in (row_usd, column_usd)]
    if max(len(rows), len(columns)) <= MOST_CHOICES_TO_ENUMERATE:
        # nashpy's tolerances suit payoffs of about one.
        game = nashpy.Game(*((usd - usd.min()) / max(np.ptp(usd), CENT_USD) + 1 for usd in kept))
        with warnings.catch_warnings():
            # It warns of ties, which are the rule here. Each answer is checked below.
            warnings.simplefilter("ignore")
            found = list(game.support_enumeration(tol=1e-9))
    else:
        size = f"with {len(rows)} by {len(columns)} undominated gates"
        caution = "others may exist, and cost more or less than those found"
        tell(f"{size}, the search for mixed equilibria is not complete", [caution])
        found = list(lemke_howson(*kept))
    seen = set()
    for kept_x, kept_y in found:
        x, y = np.zeros(row_usd.shape[0]), np.zeros(row_usd.shape[1])
        x[rows], y[columns] = kept_x, kept_y
        x[x < 1e-9], y[y < 1e-9] = 0, 0
        by_row, by_column = row_usd @ y, x @ column_usd
        regret_usd = max(by_row.max() - x @ by_row, by_column.max() - by_column @ y)
        label = tuple(np.round([*x, *y], 6))
        if regret_usd <= 2 * CENT_USD and min(x.max(), y.max()) < 1 - 1e-6 and label not in seen:
            seen.add(label)
            yield x, y


def _undominated(row_usd: Floats, column_usd: Floats) -> tuple[list[int], list[int]]:
    """What is left when strictly dominated choices, which no equilibrium uses, are struck out."""

    def survivors(usd: Floats, own: list[int], other: list[int]) -> list[int]:
        table = usd[np.ix_(own, other)]
        beaten = (table[:, None] > table[None] + CENT_USD).all(axis=2).any(axis=0)
        return [own[at] for at in np.flatnonzero(~beaten)]

    rows, columns = list(range(row_usd.shape[0])), list(range(row_usd.shape[1]))
    while True:
        left = survivors(row_usd, rows, columns), survivors(column_usd.T, columns, rows)
        if left == (rows, columns):
            return left
        rows, columns = left


# A path is usually about as long as there are choices, but can be exponentially longer.
_MOST_PIVOTS_PER_CHOICE = 20


class _Tableau:
    """One player's polytope. There is a column for each label, and a last for the right side."""

    def __init__(self, rival_usd: Floats, first_slack: int) -> None:
        rows = len(rival_usd)
        cents = np.round(100 * (rival_usd - rival_usd.min())).astype(np.int64) + 1
        slack = np.eye(rows, dtype=np.int64)
        blocks = [cents, slack] if first_slack else [slack, cents]
        self._table: Any = np.hstack([*blocks, np.ones((rows, 1), np.int64)]).astype(object)
        self._basis = list(range(first_slack, first_slack + rows))
        self._tie_order, self._divisor = [-1, *self._basis], 1

    def pivot(self, entering: int) -> int:
        """Returns the label that leaves the basis."""
        table, column = self._table, self._table[:, entering]
        rows = list(np.flatnonzero(column > 0))
        for at in self._tie_order:
            ratios = {row: Fraction(table[row, at], column[row]) for row in rows}
            least = min(ratios.values())
            if len(rows := [row for row in rows if ratios[row] == least]) == 1:
                break
        (row,) = rows
        self._table = (table * column[row] - np.outer(column, table[row])) // self._divisor
        self._table[row], self._divisor = table[row], column[row]
        leaving, self._basis[row] = self._basis[row], entering
        return leaving

    def odds(self, labels: range) -> Floats:
        values = dict(zip(self._basis, self._table[:, -1], strict=True))
        weights = [values.get(label, 0) for label in labels]
        return np.array([weight / sum(weights) for weight in weights])


def lemke_howson(row_usd: Floats, column_usd: Floats) -> Iterator[tuple[Floats, Floats]]:
    """Some equilibria of a two-player game, by the paths of Lemke and Howson (1964).

    It gives each player's odds at the end of the path from each choice, unless that is too long.
    Nashpy's version overflows on games of about 9 by 9, and then never ends. This one pivots on
    exact integers and breaks ties lexicographically, so that no path can go in a circle.
    """
    rows, labels = len(row_usd), sum(row_usd.shape)
    for dropped in range(labels):
        x, y = _Tableau(column_usd.T, rows), _Tableau(row_usd, 0)
        turns, label = ((x, y) if dropped < rows else (y, x)), dropped
        for count in range(_MOST_PIVOTS_PER_CHOICE * labels):
            if (label := turns[count % 2].pivot(label)) == dropped:
                yield x.odds(range(rows)), y.odds(range(rows, labels))
                break
