"""A PyPSA network's snapshots and assets, as the importer reads them.

Snapshots may have any lengths, and are laid on a case's equal steps. An asset hands out its
attributes, and reports each one that was set but never asked for.
"""

import datetime as dt
from collections import Counter
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gateclosure.cases.case import Case
from gateclosure.cases.importers.draft import Import
from gateclosure.cases.profile import DAY_MINUTES, HOUR_MINUTES, STEPS_MINUTES, Floats, Profile
from gateclosure.common.errors import InputError
from gateclosure.common.limits import MAX_PERIODS, check_count

# These bear on investment or AC power flow only, or are part of the impedance that PyPSA derives.
_NOT_DISPATCH = {
    *("name", "carrier", "type", "control", "weight", "q_set", "length", "terrain_factor"),
    *("build_year", "lifetime", "capital_cost", "overnight_cost", "discount_rate", "fom_cost"),
    *(f"{size}_nom_{part}" for size in "pse" for part in ("min", "max", "set")),
    *("x", "r", "g", "b", "num_parallel", "tap_ratio", "tap_side", "tap_position", "model"),
    *("state_of_charge_initial_per_period", "cyclic_state_of_charge_per_period"),
    *("e_initial_per_period", "e_cyclic_per_period", "v_ang_min"),
}
_ENDS = ("min", "max")
# PyPSA reads these of committable assets only.
_COMMITMENT = (
    *("start_up_cost", "shut_down_cost", "stand_by_cost", "min_up_time", "min_down_time"),
    *("up_time_before", "down_time_before", "ramp_limit_start_up", "ramp_limit_shut_down"),
)


class NetworkImport(Import):
    """An import of a PyPSA network, which lays its snapshots on steps and hands out its assets.

    Attributes:
        lengths_h: The length of each snapshot.
        hours: The length of them all.
        snapshot_h: The length by which counts of snapshots, and limits for each, become hours and
            rates.
        splits_snapshots: Whether a snapshot is more than one step of the case.
        weights: How many times its own length each snapshot counts in the objective.
    """

    def __init__(self, network: Any, origin: str) -> None:
        super().__init__(origin, HOUR_MINUTES)
        times, weights_h = network.snapshots, network.snapshot_weightings
        self.network, self.start, gaps_minutes = network, Case.start, None
        # A case spells each technology one way.
        self.spellings: dict[str, str] = {}
        if isinstance(times, pd.DatetimeIndex):
            if pd.isna(times[0]) or times[0].time() != dt.time():
                raise InputError(f"{origin}: snapshots must begin at midnight, not {times[0]}")
            self.start = times[0].date()
            gaps_minutes = (times[1:] - times[:-1]).total_seconds().to_numpy() / 60
        else:
            self.note(f"snapshots without dates, now from {self.start}")
        minutes = _lengths_minutes(gaps_minutes, weights_h)
        if gaps_minutes is not None and not np.allclose(gaps_minutes, minutes[:-1]):
            self.note("the times of uneven snapshots, which now follow one another without gaps")
        self.lengths_h: Floats = minutes / HOUR_MINUTES
        self._lay_steps(np.cumsum(minutes).round(3))
        self.hours, self.snapshot_h = float(self.lengths_h.sum()), float(self.lengths_h.mean())
        self.is_one_day = round(self.hours * HOUR_MINUTES, 3) <= DAY_MINUTES
        self.splits_snapshots = not np.allclose(self.lengths_h, self.step_minutes / HOUR_MINUTES)
        # By each of PyPSA's weightings: how many times a snapshot's own length it is.
        self._times = {of: weights_h[of].to_numpy() / self.lengths_h for of in weights_h}
        self.weights: Floats = self._times["objective"]
        if not ((self.weights > 0) & (self.weights < np.inf)).all():
            self.lose("objective weightings of zero or less, now all each snapshot's own length")
            self.weights = np.ones(len(minutes))

    def profile(self, mw: Floats) -> Profile:
        """The series of the case that has these values by snapshot."""
        return super().profile(np.add.reduceat(mw[self._snapshot] * self._share, self._first_piece))

    def split_price(self, usd: Floats, least: float = -np.inf) -> tuple[float, Profile | None]:
        """A steady part of at least `least`, and what is added to it at each time."""
        steady = max(float(usd[0] + (usd - usd[0]).mean()), least)
        return steady, self.profile(usd - steady) if (usd != steady).any() else None

    def _lay_steps(self, ends_minutes: Floats) -> None:
        fitting = [step for step in STEPS_MINUTES if not (ends_minutes % step).any()]
        self.step_minutes = step = max(fitting, default=STEPS_MINUTES[0])
        if not fitting:
            self.lose(f"snapshots that do not fit steps of {step} min, now averaged over them")
        if short_minutes := -ends_minutes[-1] % HOUR_MINUTES:
            self.lose(f"the last snapshot, now {short_minutes:g} min longer to end on a whole hour")
            ends_minutes[-1] = round(ends_minutes[-1] + short_minutes)
        check_count(self.origin, int(ends_minutes[-1] // step), MAX_PERIODS, "periods")
        # Each piece of time lies within one snapshot and one step.
        step_starts = np.arange(0, ends_minutes[-1], step)
        edges = np.union1d(step_starts, ends_minutes)
        self._snapshot = np.searchsorted(ends_minutes, edges[:-1], side="right")
        self._share = np.diff(edges) / step
        self._first_piece = np.searchsorted(edges, step_starts)

    @property
    def period_weights(self) -> list[tuple[float, float]]:
        """The objective's weightings, as a case's steps of (from this hour, weight)."""
        if np.allclose(self.weights, 1, rtol=1e-9):
            return []
        weights = self.profile(self.weights).mw.round(12)
        steps = np.flatnonzero(np.diff(weights, prepend=0)).tolist()
        return [(at * self.step_minutes / HOUR_MINUTES, float(weights[at])) for at in steps]

    def times(self, weighting: str, base: Floats | float = 1.0) -> float:
        """How many times one of PyPSA's weightings counts what the case counts `base` times."""
        ratios = self._times[weighting] / base
        if np.allclose(ratios, ratios[0], rtol=1e-9) and 0 < ratios[0] < np.inf:
            return round(float(ratios[0]), 12)
        self.lose("snapshot weightings that are out of proportion, now in it", weighting)
        return 1.0

    def assets(self, *kinds: str) -> Iterator["Asset"]:
        """Each active asset of these kinds. A name that two kinds share is followed by the kind.

        An attribute that is set, and that the caller does not ask for, is reported as lost. So an
        attribute that a later PyPSA adds cannot be dropped in silence.
        """
        components = [self.network.components[kind] for kind in kinds]
        uses = Counter(key for c in components if c.name != "Store" for key in c.static.index)
        for component in components:
            inputs = component.defaults[component.defaults["status"].str.startswith("Input")]
            defaults = inputs["default"].drop(list(_NOT_DISPATCH), errors="ignore").to_dict()
            for key, row in component.static.to_dict("index").items():
                # A store gives way, so that whatever shares its name can keep it.
                is_shared = uses[key] > (component.name != "Store")
                name = f"{key} ({component.name})" if is_shared else key
                asset = Asset(component, row, key, name, self)
                if not asset.fixed("active"):
                    self.note("inactive", name)
                    continue
                yield asset
                for attribute in [] if asset.is_left_out else asset.unread(defaults):
                    self.lose(f"{component.name} {attribute}", name)

    @cached_property
    def carbon_cap(self) -> Any:
        """The first global constraint that caps primary energy, or None. Any other is lost."""
        table = self.network.global_constraints
        is_cap = (table["type"] == "primary_energy") & (table["sense"] == "<=")
        is_cap &= table["carrier_attribute"].isin(self.network.carriers.columns)
        is_cap &= table["investment_period"].isna() & (table["constant"] >= 0)
        caps = table.index[is_cap][:1]
        if len(others := table.index.difference(caps)):
            self.lose("global constraints other than one cap on emissions", *others)
        return table.loc[caps[0]] if len(caps) else None

    def emissions(self, asset: "Asset") -> float:
        """The tonnes in a MWh of an asset's carrier."""
        column = getattr(self.carbon_cap, "carrier_attribute", "co2_emissions")
        return float(self.network.carriers[column].get(asset.fixed("carrier"), 0.0))

    @cached_property
    def unlimited_mw(self) -> float:
        """Twice all that could be consumed at once, or produced if consumption has no limit."""
        network = self.network
        stored_mw = _ratings(network.stores, "e_nom") / network.snapshot_weightings["stores"].min()
        taken_mw = [network.get_switchable_as_dense("Load", "p_set").abs().max(), stored_mw]
        given_mw, carried_mw = [], [_ratings(network.lines, "s_nom")]
        for kind in ("Generator", "StorageUnit", "Link"):
            static = network.components[kind].static
            shares = pd.concat(network.get_switchable_as_dense(kind, f"p_{x}_pu") for x in _ENDS)
            shares, rating = shares * static.get("sign", 1), _ratings(static, "p_nom")
            down_mw, up_mw = (rating * share.clip(0) for share in (-shares.min(), shares.max()))
            if kind == "Link":
                carried_mw += [down_mw, up_mw]
            else:
                taken_mw.append(down_mw)
                given_mw.append(up_mw)
        is_bottomless = any(np.isinf(mw).any() for mw in taken_mw)
        each_mw = np.concatenate(taken_mw + carried_mw + given_mw * is_bottomless).astype(float)
        # Power may have to cross every lossy link on its way.
        efficiencies = network.get_switchable_as_dense("Link", "efficiency").min()
        arrives = max(efficiencies[efficiencies.between(0, 1, "neither")].prod(), 1e-3)
        return float(np.ceil(2 * each_mw[np.isfinite(each_mw)].sum() / arrives + 1))


def _lengths_minutes(gaps_minutes: Floats | None, weights_h: pd.DataFrame) -> Floats:
    """Even times say how long a snapshot is. Otherwise only the weightings can."""
    count = len(weights_h)
    stores, objective = (weights_h[of].to_numpy() * HOUR_MINUTES for of in ("stores", "objective"))
    if gaps_minutes is not None and len(gaps_minutes) and gaps_minutes.min() > 0:
        if not np.ptp(gaps_minutes):
            return np.full(count, gaps_minutes[0])
        for minutes in (stores, objective):
            if np.allclose(minutes[:-1], gaps_minutes) and 0 < minutes[-1] < np.inf:
                return np.append(gaps_minutes, minutes[-1])
    # A greater weight says how often a snapshot counts, not how long it lasts.
    are_lengths = ((stores > 0) & (stores <= DAY_MINUTES)).all()
    return np.array(stores) if are_lengths else np.full(count, float(HOUR_MINUTES))


def _ratings(static: pd.DataFrame, size: str) -> Any:
    """The largest that each asset may be given."""
    is_free = static[f"{size}_extendable"] & (static["capital_cost"] == 0)
    return static[[size, f"{size}_opt"]].max(axis=1).mask(is_free, static[f"{size}_max"])


class Asset:
    """One row of a PyPSA component, which records the attributes that were asked for."""

    def __init__(self, component: Any, row: Any, key: str, name: str, into: NetworkImport) -> None:
        self.kind, self.name, self._row, self._into = str(component.name), name, row, into
        self._series = {a: table[key] for a, table in component.dynamic.items() if key in table}
        self._curves = {a: table[key] for a, table in component.piecewise.items() if key in table}
        self._asked = set() if row.get("committable") else set(_COMMITMENT)
        self.is_left_out = False

    def __getitem__(self, attribute: str) -> Floats:
        """Its value in each snapshot."""
        values = self._series.get(attribute, self.fixed(attribute))
        return np.full(len(self._into.lengths_h), values, dtype=float)

    def fixed(self, attribute: str) -> Any:
        """An attribute that does not vary with time."""
        self._asked.add(attribute)
        return self._row[attribute]

    def curve(self, attribute: str) -> pd.DataFrame | None:
        """The points of a piecewise attribute, which the caller carries over or reports."""
        curve = self._curves.pop(attribute, None)
        return None if curve is None else curve.dropna()

    def labels(self, technology: str) -> dict[str, Any]:
        """Its name, bus and technology. The technology is its carrier, if it has one."""
        carrier = self.fixed("carrier") or technology
        carrier = self._into.spellings.setdefault(carrier.casefold(), carrier)
        return {"name": self.name, "bus": self.fixed("bus"), "technology": carrier}

    def steady(self, attribute: str) -> float:
        """One value for a field that cannot change with time here."""
        if not varies(values := self[attribute]):
            return float(values[0])
        self.lose(f"{self.kind} {attribute} that varies, now its mean")
        return float(np.nanmean(values))

    def rating(self, attribute: str) -> float:
        """Its `p_nom`, `s_nom` or `e_nom`, or the size that stands for an extendable one."""
        fixed = float(self.fixed(attribute))
        if not self.fixed(f"{attribute}_extendable"):
            return fixed
        if self._grows_for_nothing(attribute):
            self.note(f"capacity that costs nothing to extend, now {attribute}_max")
            return float(self.fixed(f"{attribute}_max"))
        used = f"{attribute}_opt" if self._into.network.is_solved else attribute
        self.lose(f"capacity expansion, now fixed at {used}")
        return float(self.fixed(used))

    def _grows_for_nothing(self, attribute: str) -> bool:
        """Whether more capacity brings neither a cost nor a duty to run."""
        costs = [self._row[cost] for cost in ("capital_cost", "fom_cost", "overnight_cost")]
        least = attribute.replace("nom", "min_pu")
        has_cost = np.nan_to_num(costs).any() or "capital_cost" in self._curves
        is_tied = pd.notna(self._row[f"{attribute}_set"]) or self._row.get("committable")
        return not (has_cost or is_tied) and (least not in self._row or self[least].max() <= 0)

    def scaled(self, rating: float, shares: Floats | float, hours: float = 1.0) -> Floats:
        """`shares` of a rating that may be infinite, in MW or in MWh over `hours`."""
        if np.isfinite(rating):
            return np.asarray(rating * shares)
        most_mw = self._into.unlimited_mw
        self.note(f"unlimited capacity, now {most_mw:,.0f} MW")
        return np.asarray(np.sign(shares) * most_mw * hours)

    def limits_mw(self, rating_mw: float) -> tuple[Floats, Floats]:
        """The least and most power in each snapshot. A set point is both."""
        least_mw, most_mw = (self.scaled(rating_mw, self[f"p_{end}_pu"]) for end in _ENDS)
        if self._row["committable"]:
            return least_mw, most_mw
        is_free = np.isnan(set_mw := self["p_set"])
        return np.where(is_free, least_mw, set_mw), np.where(is_free, most_mw, set_mw)

    def lose(self, what: str) -> None:
        self._into.lose(what, self.name)

    def note(self, what: str) -> None:
        self._into.note(what, self.name)

    def leave_out(self, what: str, *, matters: bool = True) -> None:
        """Reports that the whole asset is left out, as a loss if that `matters` to costs."""
        (self.lose if matters else self.note)(what)
        self.is_left_out = True

    def unread(self, defaults: dict[str, Any]) -> Iterator[str]:
        """The attributes that differ from their defaults and were never asked for."""
        yield from (f"piecewise {name}" for name in self._curves if name not in _NOT_DISPATCH)
        for attribute in (attribute for attribute in defaults if attribute not in self._asked):
            values = self._series.get(attribute, [self._row[attribute]])
            if any(x != defaults[attribute] and not (pd.isna(x) or x == "") for x in values):
                yield attribute


def varies(values: Floats) -> bool:
    return len(np.unique(values)) > 1
