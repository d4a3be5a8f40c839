"""The set of an LP's optimal solutions, reduced to the few directions that are really free."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from gateclosure.cases.profile import Flags, Floats, Ints
from gateclosure.iso.formulation.program import Entries, Program

# Slack and reduced costs below this are zero.
TOLERANCE = 1e-7


@dataclass(frozen=True, eq=False)
class Face:
    """Moves from a known solution that keep it optimal, in the columns that can move at all."""

    columns: Ints
    # In the order of their columns.
    entries: Entries
    lower: Floats
    upper: Floats
    row_lower: Floats
    row_upper: Floats

    def matrix(self, rows: Flags) -> Any:
        """The marked rows, as a matrix that is stored by columns."""
        row, column, value = _where(self.entries, rows[self.entries[0]])
        starts = np.searchsorted(column, np.arange(len(self.columns) + 1))
        indices = ((rows.cumsum() - 1)[row].astype(np.int32), starts.astype(np.int32))
        return sparse.csc_matrix((value, *indices), (np.count_nonzero(rows), len(self.columns)))

    def program(self) -> Program:
        """The moves as an LP that has no costs yet."""
        matrix = sparse.csr_array(self.matrix(np.ones(len(self.row_lower), dtype=bool)))
        zeros = np.zeros(len(self.columns))
        bounds = (self.lower, self.upper, self.row_lower, self.row_upper)
        return Program(matrix, zeros, 0.0, *bounds, zeros.astype(bool))


def reduce_face(entries: Entries, room: Floats, row_room: Floats, *wanted: Flags) -> Face:
    """The moves that the rooms allow, without the columns and rows that cannot matter.

    Each `room` has two rows: how far each column, or each row, may move down and up. Only the
    parts that can move a column of each mask in `wanted` are kept.
    """
    room, row_room = (np.where(slack > TOLERANCE, slack, 0.0) for slack in (room, row_room))
    (down, up), (row_down, row_up), rows = room, row_room, row_room.shape[1]
    entries = _live(entries, room, row_room)
    _hold_lone_columns(_where(entries, (row_down + row_up == 0)[entries[0]]), room)
    ways = room.size + 1
    while (left := int(np.count_nonzero(room > 0))) < ways:
        ways = left
        row, column, value = entries = _live(entries, room, row_room)
        # For each entry: the rooms, in `room.flat`, that let its row fall and that let it rise.
        sides = (column + len(down) * (value < 0), column + len(down) * (value > 0))
        size = np.abs(value)
        reach = np.array([np.bincount(row, size * room.take(side), rows) for side in sides])
        # A row bounds a column when its other columns cannot make up for a move.
        alone = np.bincount(row, minlength=rows) == 1
        caps = (alone | (reach[::-1] == 0)) & (row_room < reach)
        for side, is_capped, limit in zip(sides, caps, row_room, strict=True):
            at = is_capped[row].nonzero()[0]
            np.minimum.at(room.reshape(-1), side[at], limit[row[at]] / size[at])
        row_room[alone | (reach <= row_room)] = np.inf

    entries, movable = _live(entries, room, row_room), down + up > 0
    for each in wanted:
        movable = _connected(entries, each & movable)
        entries = _where(entries, movable[entries[1]])
    row, column, value = _at(entries, np.argsort(entries[1], kind="stable"))
    kept = np.bincount(row, minlength=rows) > 0
    renumbered = ((kept.cumsum() - 1)[row], (movable.cumsum() - 1)[column], value)
    bounds = (-down[movable], up[movable], -row_down[kept], row_up[kept])
    return Face(np.flatnonzero(movable), renumbered, *bounds)


def _at(entries: Entries, at: Ints) -> Entries:
    return entries[0][at], entries[1][at], entries[2][at]


def _where(entries: Entries, keep: Flags) -> Entries:
    return _at(entries, keep.nonzero()[0])


def _live(entries: Entries, room: Floats, row_room: Floats) -> Entries:
    """The entries whose column can move, and whose row has a bound."""
    movable, is_bounded = room[0] + room[1] > 0, np.minimum(*row_room) < np.inf
    return _where(entries, is_bounded[entries[0]] & movable[entries[1]])


def _hold_lone_columns(equalities: Entries, room: Floats) -> None:
    """A column that is alone in an equality cannot move, which may leave another one alone.

    A store's charge passes this on from period to period, so it gets a quick loop of its own.
    """
    row, column, _ = equalities
    movable = room[0] + room[1] > 0
    while (lone := column[(np.bincount(row, free := movable[column]) == 1)[row] & free]).size:
        movable[lone] = False
    room[:, ~movable] = 0


def _connected(entries: Entries, columns: Flags) -> Flags:
    """These columns, and all that a chain of rows ties to them."""
    row, column, _ = entries
    reached = columns.copy()
    while (new := column[(np.bincount(row, old := reached[column]) > 0)[row] & ~old]).size:
        reached[new] = True
    return reached
