"""MATPOWER's generators and dispatchable loads as must-run units, with their costs as blocks."""

from contextlib import suppress
from itertools import groupby
from math import inf
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gateclosure.cases.importers.draft import Import
from gateclosure.cases.profile import Floats
from gateclosure.cases.resources import ThermalUnit
from gateclosure.cases.tables.cells import cell_text
from gateclosure.cases.validation import own_problems
from gateclosure.common.errors import InputError

# A block's price is within this share of the true marginal cost plus $1/MWh.
TOLERANCE = 0.005
# Splitting adds no more blocks than this to a whole case.
MOST_ADDED_BLOCKS = 4_000

_PIECEWISE, _POLYNOMIAL = 1, 2

# The cost per hour where the first block begins, then each block's end in MW and its price.
Blocks: TypeAlias = tuple[float, Floats, Floats]
DEFAULT_BLOCKS = 10


class Piecewise(NamedTuple):
    """A cost through given points. The first and last pieces run on past their ends."""

    mw: Floats
    usd_per_h: Floats

    def blocks(self, from_mw: float, edges_mw: Floats) -> Blocks:
        """Its pieces from `from_mw` to the last of `edges_mw`, whose other edges it ignores."""
        to_mw = edges_mw[-1]
        slopes = np.diff(self.usd_per_h) / np.diff(self.mw)
        # Rounded points make a straight line dip by a fraction of a cent.
        rising = np.maximum.accumulate(slopes)
        slopes = np.where(rising - slopes < 1e-3, rising, slopes)
        ends_mw = np.r_[self.mw[1:-1], inf]
        first = int(np.searchsorted(ends_mw, from_mw, side="right"))
        used = slice(first, int(np.searchsorted(ends_mw, to_mw)) + 1)
        fixed_usd = self.usd_per_h[first] + slopes[first] * (from_mw - self.mw[first])
        return float(fixed_usd), np.minimum(ends_mw[used], to_mw), slopes[used]


class Polynomial(NamedTuple):
    """A cost in $/h of at most the second degree in MW."""

    constant: float
    linear: float
    quadratic: float

    def blocks(self, from_mw: float, edges_mw: Floats) -> Blocks:
        """Blocks from `from_mw` that end at `edges_mw`, where their cost is exact."""
        edges_mw = np.unique(np.r_[from_mw, edges_mw])
        fixed_usd = self.constant + (self.linear + self.quadratic * from_mw) * from_mw
        return fixed_usd, edges_mw[1:], self._usd_per_mwh((edges_mw[:-1] + edges_mw[1:]) / 2)

    def parts(self, edges_mw: Floats, tolerance: float) -> Floats:
        """How many parts each block needs. Even steps in arcsinh are even shares of the price."""
        steps = np.diff(np.arcsinh(self._usd_per_mwh(edges_mw))) / np.log1p(2 * tolerance)
        return np.asarray(np.fmax(np.ceil(steps), 1))

    def split(self, edges_mw: Floats, tolerance: float) -> Floats:
        """These edges, and enough more to price each block within the tolerance."""
        levels = np.arcsinh(self._usd_per_mwh(edges_mw))
        inner = [
            np.linspace(levels[at], levels[at + 1], int(count) + 1)[1:-1]
            for at, count in enumerate(self.parts(edges_mw, tolerance))
        ]
        inner_mw = (np.sinh(np.concatenate(inner)) - self.linear) / (2 * self.quadratic)
        return np.union1d(edges_mw, inner_mw)

    def _usd_per_mwh(self, mw: Floats) -> Floats:
        return self.linear + 2 * self.quadratic * mw


def _read_cost(place: str, row: Floats) -> Piecewise | Polynomial:
    """A row of gencost. The cells after those that it counts are padding, and are not read."""
    model, start_usd, stop_usd, count, *values = row.tolist()
    needed = count * (2 if model == _PIECEWISE else 1)
    if model not in (_PIECEWISE, _POLYNOMIAL) or count % 1 or not 1 <= needed <= len(values):
        raise InputError(f"{place}: needs a model of 1 or 2, and as many values as it counts")
    values = values[: int(needed)]
    if not np.isfinite([start_usd, stop_usd, *values]).all():
        raise InputError(f"{place}: costs must be finite")
    if model == _PIECEWISE:
        # A point that is given twice in a row adds nothing to the curve.
        points = [point for point, _ in groupby(zip(values[::2], values[1::2], strict=True))]
        mw, usd_per_h = np.transpose(points)
        if len(mw) < 2 or (np.diff(mw) <= 0).any():
            raise InputError(f"{place}: needs two or more points, at rising MW")
        return Piecewise(mw, usd_per_h)
    rising_powers = [*reversed(values), 0.0, 0.0]
    if any(rising_powers[3:]):
        raise InputError(f"{place}: a cost above the second degree cannot be imported")
    return Polynomial(*rising_powers[:3])


class _Generator:
    """A row of gen with its row of gencost. A quadratic cost begins as `blocks` equal blocks."""

    def __init__(self, row: Any, cost_row: Floats, origin: str, blocks: int) -> None:
        self.row, self.name = row, f"gen-{row.Index}"
        self.cost = cost = _read_cost(f"{origin}, gencost, row {row.Index}", cost_row)
        self.start_usd, self.stop_usd = cost_row[1:3].tolist()
        # The file's output at which the unit's is zero, as a unit cannot consume.
        self.zero_mw = float(min(row.pmin, 0.0))
        # Its cost, if that bends within its range, and where the blocks of that cost end.
        self.curve, self.edges_mw = None, np.array([row.pmax])
        if isinstance(cost, Polynomial) and cost.quadratic and row.pmin < row.pmax:
            self.curve, self.edges_mw = cost, np.linspace(row.pmin, row.pmax, blocks + 1)

    def unit(self, into: Import, flat: Floats) -> ThermalUnit:
        row, zero_mw = self.row, self.zero_mw
        min_mw, max_mw = row.pmin - zero_mw, row.pmax - zero_mw
        fixed_usd, ends_mw, prices = self.cost.blocks(zero_mw, self.edges_mw)
        ends_mw = ends_mw - zero_mw
        energy = list(zip(ends_mw.tolist(), prices.tolist(), strict=True))
        if fixed_usd < 0 and min_mw > 0:
            # The energy up to the minimum can carry a negative no-load cost, and needs no series.
            total_usd = fixed_usd + float(np.diff(np.minimum(ends_mw, min_mw), prepend=0) @ prices)
            above = [(end, usd) for end, usd in energy if end > min_mw]
            fixed_usd, energy = 0.0, [(min_mw, total_usd / min_mw), *above]
        # One of 0 MW is there for its fixed cost alone, which a unit of 0 MW would not pay.
        return ThermalUnit(
            name=self.name,
            bus=cell_text(row.bus),
            max_mw=max_mw or 1e-3,
            min_mw=min_mw,
            available_mw=None if max_mw else into.profile(0 * flat),
            energy_usd_per_mwh=(energy[0][1] if len(energy) == 1 else energy) if max_mw else 0.0,
            no_load_usd_per_h=max(fixed_usd, 0.0),
            added_no_load_usd_per_h=into.profile(fixed_usd * flat) if fixed_usd < -1e-9 else None,
            start_usd=self.start_usd,
            stop_usd=self.stop_usd,
            ramp_up_mw_per_h=2 * row.ramp_30 or inf,
            ramp_down_mw_per_h=2 * row.ramp_30 or inf,
            # An optimal power flow commits nothing.
            must_run=True,
        )


def add_generators(into: Import, rows: list[Any], costs: Floats, flat: Floats, blocks: int) -> None:
    """Add each generator as a must-run unit. `flat` is a series that is 1 in every period."""
    generators = [x for row in rows for x in _usable(into, row, costs[row.Index - 1], flat, blocks)]
    tolerance = _affordable_tolerance([(x.curve, x.edges_mw) for x in generators if x.curve])
    for each in generators:
        if each.curve and blocks == DEFAULT_BLOCKS:
            each.edges_mw = each.curve.split(each.edges_mw, tolerance)
            within = f"{100 * tolerance:g}% plus ${tolerance:g}/MWh"
            into.bound(f"quadratic costs, now blocks within {within} of marginal cost", each.name)
        elif each.curve:
            into.bound_blocks(each.name, each.curve.quadratic, np.ptp(each.edges_mw), blocks)
        unit = each.unit(into, flat)
        if each.zero_mw:
            into.add_demand(f"{each.name} demand", unit.bus, -each.zero_mw * flat)
            into.note("negative minimums, now a load that the unit's output offsets", each.name)
        if unit.available_mw is None or unit.no_load_usd_per_h or unit.added_no_load_usd_per_h:
            into.add(unit)
        elif not each.zero_mw:
            into.note("generators of 0 MW, left out", each.name)


def _affordable_tolerance(curves: list[tuple[Polynomial, Floats]]) -> float:
    """TOLERANCE, doubled until splitting the blocks between these edges adds few enough."""
    tolerance = TOLERANCE
    # An infinite tolerance splits nothing, so this ends.
    while sum((x.parts(edges, tolerance) - 1).sum() for x, edges in curves) > MOST_ADDED_BLOCKS:
        tolerance *= 2
    return tolerance


def _usable(into: Import, row: Any, costs: Floats, flat: Floats, blocks: int) -> list[_Generator]:
    """The generator, less any part below 0 MW that is invalid, or none if that is all of it."""
    if row.pmin >= 0 and row.pmax > 0:
        return [_Generator(row, costs, into.origin, blocks)]
    with suppress(InputError):
        whole = _Generator(row, costs, into.origin, blocks)
        if row.pmin <= row.pmax and not any(own_problems(whole.unit(into, flat))):
            return [whole]
    change = "output of 0 MW or less whose limits or cost are invalid or not convex"
    into.lose(change, f"gen-{row.Index}")
    return [_Generator(row._replace(pmin=0.0), costs, into.origin, blocks)] if row.pmax > 0 else []
