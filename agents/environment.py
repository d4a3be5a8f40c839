"""The market as a PettingZoo environment, and with one agent as a Gymnasium environment.

An action reaches an agent's plants through a `Remote`, which is their policy. An observation is
made from the plants' views alone, so it shows no more than a policy would know.
docs/guide/learning.md lays out both.
"""

import copy
import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from gateclosure.agents.assignment import Policies, with_timing
from gateclosure.agents.model import MarketModel, lay_calendar, resolve
from gateclosure.agents.policies import base
from gateclosure.agents.policies.base import ForecastView, OfferView, plants_of
from gateclosure.agents.policies.forecasting import choose_producers, timing_choices
from gateclosure.cases.case import Case, parse_date
from gateclosure.cases.fields import NonNegative, Positive, whole_number
from gateclosure.cases.loading import is_made_to_fit, load_case
from gateclosure.cases.profile import DAY_MINUTES, Floats
from gateclosure.cases.resources import Renewable, Storage, ThermalUnit
from gateclosure.cases.weather import random_stream
from gateclosure.common.errors import GateclosureError, InputError, install_hint, refuse_unknown
from gateclosure.iso.design.gates import Gate
from gateclosure.iso.solver.backends import SolverOptions
from gateclosure.settlement.design import Design

try:
    from gymnasium import Env, spaces
    from pettingzoo import ParallelEnv
except ImportError as error:
    raise ImportError(f"MarketEnv needs PettingZoo; {install_hint('rl')}") from error

ByAgent = dict[str, Any]
_Date = dt.date | str | None
_Names = Sequence[str]
# As a share of capacity. Actions are single precision, so they cannot repeat a filing exactly.
_SAME_FILING = 1e-6


@dataclass(frozen=True)
class _Settings:
    """The ranges of `MarketEnv`'s arguments of these names."""

    settlement: base.RuleName
    update_cost_usd: NonNegative
    price_scale_usd_per_mwh: Positive


class MarketEnv(ParallelEnv):  # type: ignore[misc,type-arg,unused-ignore]
    """A market in which a step is a gate at which some agent has a choice.

    An agent's reward, in dollars, is its profit on any day settled before the next step, less the
    cost of updating. An owner is one agent, with the totals of its plants.
    docs/guide/learning.md lays out the actions and observations.

    Args:
        case: A `Case`, a built-in name or a path.
        design: A `Design`, a preset's name or a path. By default the case's own.
        settlement: The name of the design's settlement rule that pays the rewards.
        producers: Renewables that are agents, by name, technology or owner. By default all whose
            forecast can be wrong, or none if there are `units`.
        update_cost_usd: $ for each correction at an intraday gate. Default 0.
        policies: The policies of everyone else, by participant, owner or technology. An agent
            keeps only its `WithSkill`. By default the others are truthful and always update.
        start: An episode's first delivery day. By default the case's first.
        days: Delivery days in an episode. Default 1.
        solver: The solver's options. By default `SolverOptions()`.
        units: Thermal and storage units that are agents, by name or technology. Each chooses its
            prices. Default none.
        actions: What producers choose. The default, `["update"]`, is one bit: whether to correct
            the forecast. `"file"` (MW) and `"offer"` (price), alone or together, are continuous.
        block_h: The hours that each number of a continuous action covers. It divides 24. Default 1.
        observe: What to add to each observation, of `"prices"` and `"positions"`. Default neither.
        price_scale_usd_per_mwh: The $/MWh that an action of 1 adds to an offer, and the price that
            is observed as 0.5. Default 100.
        last_start: With it, each episode's first day is drawn from its seed, evenly from `start`
            to this day. Default none.
    """

    metadata = {"name": "gateclosure_v0", "render_modes": []}  # noqa: RUF012
    render_mode = None

    def __init__(
        self,
        case: Case | str | Path,
        design: Design | str | Path | None = None,
        *,
        settlement: str,
        producers: Sequence[str] | None = None,
        update_cost_usd: float = 0.0,
        policies: Policies | None = None,
        start: dt.date | str | None = None,
        days: int = 1,
        solver: SolverOptions | None = None,
        units: Sequence[str] = (),
        actions: Sequence[str] = ("update",),
        block_h: int = 1,
        observe: Sequence[str] = (),
        price_scale_usd_per_mwh: float = 100.0,
        last_start: dt.date | str | None = None,
    ) -> None:
        self.settlement, self.update_cost_usd = settlement, update_cost_usd
        self.price_scale_usd_per_mwh = scale = price_scale_usd_per_mwh
        base.refuse_settings(_Settings(settlement, update_cost_usd, scale), "MarketEnv")
        self._case, self._design = resolve(case, design, start=start, days=days)
        refuse_unknown("settlement rule", [settlement], self._design.settlement_rules)
        # Such a case is made again for each episode, as `simulate` would make it for those days.
        self._source = case if is_made_to_fit(case) else self._case
        self._dates: dict[str, Any] = {"start": start, "last_start": last_start, "days": days}
        self._policies, self._solver = policies or {}, solver
        self._remotes = self._new_remotes(producers, units, actions, block_h)
        self._observer = Observer(observe, self._design.stages[0].name, scale)
        self.possible_agents = names = list(self._remotes)
        self.agents: list[str] = []
        self._next_seed = 0
        self._model = self._new_model(0, **self._dates)
        shape = (self._observer.size,)
        self.observation_spaces = {name: spaces.Box(-1.0, 1.0, shape, np.float32) for name in names}
        self.action_spaces: ByAgent = {name: self._remotes[name].space for name in names}

    def observation_space(self, agent: str) -> Any:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Any:
        return self.action_spaces[agent]

    def single_agent(self) -> "Env[Any, Any]":
        """This market as a `gymnasium.Env`. It must have one agent."""
        return SingleAgentEnv(self)

    def reset(self, seed: int | None = None, options: Any = None) -> tuple[ByAgent, ByAgent]:
        """Begin an episode. Each agent's info has the episode's `seed` and its `start` date.

        Args:
            seed: Of the forecast revisions, the policies' draws and any drawn first day. By default
                the one after the last episode's, starting from 0.
            options: Any of `start`, `last_start` and `days`, for this episode alone. A `start`
                without a `last_start` is the day itself. Any other key is an error. Default none.
        """
        seed = whole_number("the seed", self._next_seed if seed is None else seed, 0)
        if not isinstance(options, Mapping | None):
            raise InputError(f"options must be a dict, not {options!r}")
        # PettingZoo's own test of an environment passes one called "options".
        given = {key: value for key, value in (options or {}).items() if key != "options"}
        refuse_unknown("option", given, self._dates)
        if "start" in given:
            given.setdefault("last_start", None)
        self._model = model = self._new_model(seed, **self._dates | given)
        self._next_seed, self.agents = seed + 1, []
        self._run_to_a_choice()
        self.agents = list(self.possible_agents)
        start = model.case.start + dt.timedelta(model.calendar.days[0])
        return self._observe(), {name: {"seed": seed, "start": start} for name in self.agents}

    def step(
        self, actions: Mapping[str, Any]
    ) -> tuple[ByAgent, ByAgent, ByAgent, ByAgent, ByAgent]:
        """Close the gate, and go on to the next at which some agent has a choice.

        Args:
            actions: For every agent, by name, a member of its action space.
        """
        names, remotes, gate = self.agents, self._remotes, self._model.next_gate
        if not names or gate is None:
            raise GateclosureError("no episode is under way; call reset")
        if not isinstance(actions, Mapping) or set(actions) != set(names):
            raise InputError(f"give an action for each of {names}, not {actions!r}")
        orders = {name: remotes[name].read(name, actions[name], gate) for name in names}
        before_usd = self._profit_usd()
        for name in names:
            remotes[name].obey(orders[name])
        self._model.step()
        cost_usd = {name: self.update_cost_usd * remotes[name].corrected for name in names}
        self._run_to_a_choice()
        rewards = {x: usd - before_usd[x] - cost_usd[x] for x, usd in self._profit_usd().items()}
        observations, ended = self._observe(), dict.fromkeys(names, not self._model.running)
        self.agents = names if self._model.running else []
        return observations, rewards, ended, dict.fromkeys(names, False), {n: {} for n in names}

    def _new_remotes(
        self, producers: _Names | None, units: _Names, actions: _Names, block_h: int
    ) -> dict[str, "Remote"]:
        """Each agent's policy by name: the producers first, then the thermal and storage units."""
        case, design = self._case, self._design
        if 24 % whole_number("block_h", block_h, 1):
            raise InputError(f"block_h must divide 24, not {block_h}")
        settings = 24 // int(block_h), self.price_scale_usd_per_mwh, design.offer_floor_usd_per_mwh
        parts = _chosen("actions", "action", actions, ("update", "file", "offer"))
        if not parts or ("update" in parts and len(parts) > 1):
            raise InputError(
                f"actions must be 'update' alone, or 'file', 'offer' or both: {actions!r}"
            )
        fleet: list[ThermalUnit | Storage] = [*case.thermal_units, *case.storage]
        valid = [key for unit in fleet for key in (unit.name, unit.technology)]
        keys = _chosen("units", "thermal or storage unit", units, valid)
        remotes: dict[str, Remote] = {}
        if producers or not keys:
            kind = PricingRemote if "offer" in parts else FilingRemote
            remotes = {name: kind(parts, *settings) for name in choose_producers(case, producers)}
            if "update" in parts:
                timing_choices(design, None)
        elif "file" in parts:
            raise InputError("only a producer can 'file'; name one in producers")
        if "file" in parts and design.real_time is None:
            raise InputError(
                f"design {design.name!r} has no real-time stage, so whatever is filed would be "
                "paid as if it came true"
            )
        for unit in fleet:
            if unit.name in keys or unit.technology in keys:
                prices = ["discharge", "charge"] if isinstance(unit, Storage) else ["offer"]
                remotes[unit.name] = UnitRemote(prices, *settings)
        return remotes

    def _new_model(self, seed: int, start: _Date, last_start: _Date, days: int) -> MarketModel:
        days = whole_number("days", days, 1)
        if last_start is not None:
            start = self._drawn_start(seed, start, parse_date(last_start), days)
        case = load_case(self._source, start=start, days=days)
        units: ByAgent = {name: x for name, x in self._remotes.items() if hasattr(x, "offer")}
        producers: ByAgent = {name: x for name, x in self._remotes.items() if name not in units}
        policies = with_timing(case, copy.deepcopy(self._policies), producers)
        return MarketModel(
            case,
            self._design,
            policies={**policies, **units},
            start=start,
            days=days,
            rng=seed,
            solver=self._solver,
            collect=False,
        )

    def _drawn_start(self, seed: int, start: _Date, last: dt.date, days: int) -> dt.date:
        first = self._case.start if start is None else parse_date(start)
        if last < first:
            raise InputError(f"last_start, {last}, is before start, {first}")
        if isinstance(self._source, Case):
            # A range that leaves the data fails now, and not at some draw deep into training.
            for day in (first, last):
                lay_calendar(self._case, self._design, day, days, outages=False)
        later_days = random_stream(seed, "start").integers((last - first).days + 1)
        return first + dt.timedelta(int(later_days))

    def _run_to_a_choice(self) -> None:
        parts = {part for remote in self._remotes.values() for part in remote.parts}
        for remote in self._remotes.values():
            remote.obey({})
        while (gate := self._model.next_gate) and not any(_is_due(x, gate) for x in parts):
            self._model.step()
        self._model.settled_days.clear()

    def _profit_usd(self) -> dict[str, float]:
        agents = self._model.participants
        return {
            name: sum(
                agents[x.name].profit_usd[self.settlement] for x in plants_of(self._case, name)
            )
            for name in self.agents
        }

    def _observe(self) -> ByAgent:
        if (gate := self._model.next_gate) is None:
            return {name: np.zeros(self._observer.size, np.float32) for name in self.agents}
        open_gate, observations = self._model.open_gate(gate), {}
        agents: ByAgent = self._model.participants
        for name in self.agents:
            plants = plants_of(self._case, name)
            steered = [x for x in plants if isinstance(x, Renewable)] or plants
            views = [agents[x.name].view(open_gate) for x in steered]
            observations[name] = self._observer.observe(gate, views)
        return observations


class SingleAgentEnv(Env):  # type: ignore[misc,type-arg,unused-ignore]
    """A market with one agent as a Gymnasium environment, from `MarketEnv.single_agent`."""

    def __init__(self, market: Any) -> None:
        if len(names := market.possible_agents) != 1:
            raise InputError(
                f"a Gymnasium environment has one agent, and this market has {names}; name one "
                "in producers or units, and give the others policies"
            )
        self._market, self._name = market, names[0]
        self.observation_space = market.observation_space(self._name)
        self.action_space = market.action_space(self._name)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        """Begin an episode. `options` may have `start`, `last_start` and `days`, and no other.

        Without a seed it draws one, so that workers with consecutive seeds share no episodes.
        """
        super().reset(seed=seed)
        seed = int(self.np_random.integers(2**63)) if seed is None else seed
        observations, infos = self._market.reset(seed, options)
        return observations[self._name], infos[self._name]

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        return tuple(by_agent[self._name] for by_agent in self._market.step({self._name: action}))


def _is_due(part: str, gate: Gate) -> bool:
    """Whether that part of an action has any effect at a gate."""
    if part not in ("update", "file"):
        return gate.takes_offers
    forward = gate.stage.settled and not gate.stage.real_time
    return forward and (part == "file" or not gate.opens_day)


class Remote:
    """The policy of all of one agent's plants, which carries out the agent's latest action.

    An action is one bit, or else `blocks` numbers for each of `parts` in turn. `scale` is the
    price that an action of 1 adds, and `floor` the lowest that a producer may offer, in $/MWh.
    """

    def __init__(self, parts: Sequence[str], blocks: int, scale: float, floor: float) -> None:
        self.parts, self._scale_usd_per_mwh, self._floor_usd_per_mwh = tuple(parts), scale, floor
        self._is_bit = self.parts == ("update",)
        size = len(parts) * blocks
        self.space: Any = spaces.Discrete(2) if self._is_bit else spaces.Box(-1.0, 1.0, (size,))
        self.obey({})

    def read(self, name: str, action: Any, gate: Gate) -> dict[str, Floats]:
        """The orders in an action: by each part that is due, a number for each hour."""
        if self._is_bit:
            if not self.space.contains(action):
                raise InputError(f"give an action of 0 or 1 for {name!r}, not {action!r}")
            return {"update": np.zeros(24)} if action and _is_due("update", gate) else {}
        try:
            numbers = np.array(action, dtype=float)
        except (TypeError, ValueError):
            numbers = np.empty(0)
        if numbers.shape != self.space.shape or not (np.abs(numbers) <= 1).all():
            raise InputError(
                f"give an action of shape {self.space.shape}, with numbers from -1 to 1, for "
                f"{name!r}, not {action!r}"
            )
        by_hour = numbers.repeat(24 * len(self.parts) // numbers.size).reshape(-1, 24)
        return {x: row for x, row in zip(self.parts, by_hour, strict=True) if _is_due(x, gate)}

    def obey(self, orders: dict[str, Floats]) -> None:
        self._orders = orders
        # Whether these orders bear the cost of updating.
        self.corrected = "update" in orders


class FilingRemote(Remote):
    """Files the latest forecast of the delivery day, moved by shares of capacity."""

    def submit(self, view: ForecastView) -> Floats | None:
        if (shares := self._orders.get("file", self._orders.get("update"))) is None:
            return None
        mw = view.forecast_mw + _by_period(shares, view) * view.capacity_mw
        mw = np.where(view.start_h < 24, mw.clip(0, view.capacity_mw), view.filed_mw)
        changed = np.abs(mw - view.filed_mw).max() > _SAME_FILING * view.capacity_mw
        self.corrected |= bool(changed) and not view.is_day_ahead
        return mw


class PricingRemote(FilingRemote):
    """The policy of a producer that also moves its price from the truthful one."""

    def submit(self, view: ForecastView) -> Floats | None:
        return super().submit(view) if "file" in self.parts else view.forecast_mw

    def report(self, view: ForecastView) -> Floats | None:
        return None if "file" in self.parts else view.forecast_mw

    def offer_price(self, view: ForecastView) -> Floats:
        truthful = view.truthful_usd_per_mwh
        assert truthful is not None
        usd = truthful + _by_period(self._orders["offer"], view) * self._scale_usd_per_mwh
        return np.maximum(usd, np.minimum(truthful, self._floor_usd_per_mwh))


class UnitRemote(Remote):
    """Adds to a thermal unit's energy prices, or to a store's two prices."""

    def offer(self, view: OfferView[Any]) -> ThermalUnit | Storage:
        def added(part: str, series: str) -> Any:
            usd = view.hourly(series)
            return usd + self._orders[part][: len(usd)] * self._scale_usd_per_mwh

        unit: ThermalUnit | Storage = view.unit
        if isinstance(unit, ThermalUnit):
            return replace(unit, added_usd_per_mwh=added("offer", "added_usd_per_mwh"))
        sell = added("discharge", "added_discharge_usd_per_mwh")
        buy = added("charge", "added_charge_usd_per_mwh")
        # With a bid above its offer, a store would buy from itself.
        buy = np.minimum(buy, sell + unit.discharge_usd_per_mwh - unit.charge_usd_per_mwh)
        return replace(unit, added_discharge_usd_per_mwh=sell, added_charge_usd_per_mwh=buy)


def _chosen(argument: str, kind: str, names: Sequence[str], valid: Sequence[str]) -> list[str]:
    """The names that an argument lists, in the order of `valid`."""
    if isinstance(names, str) or not isinstance(names, Sequence):
        raise InputError(f"{argument} must be a list of names, not {names!r}")
    refuse_unknown(kind, names, dict.fromkeys(valid))
    return [name for name in valid if name in names]


def _by_period(by_hour: Floats, view: ForecastView) -> Floats:
    """An hourly action for each period of a view, and zero in the look-ahead past midnight."""
    return np.append(by_hour, 0.0).take(view.start_h.astype(int), mode="clip")


class Observer:
    """Builds observations: the gate's hour, two hourly rows on the plants, and three per extra."""

    def __init__(self, extras: Sequence[str], day_ahead: str, scale_usd_per_mwh: float) -> None:
        self._extras = _chosen("observe", "thing to observe", extras, ("prices", "positions"))
        self._day_ahead, self._scale_usd_per_mwh = day_ahead, scale_usd_per_mwh
        self.size = 1 + 24 * (2 + 3 * len(self._extras))

    def observe(self, gate: Gate, views: Sequence[Any]) -> Any:
        rows = _forecasts(views) if isinstance(views[0], ForecastView) else self._costs(views[0])
        date, markets = views[0].date, [view.market for view in views]
        asked = [(self._day_ahead, date), (None, date), (None, date - dt.timedelta(1))]
        if "prices" in self._extras:
            usd = [[market.price_usd_per_mwh(*when) for market in markets] for when in asked]
            rows += map(self._squeezed, _published(np.mean(usd, axis=1)))
        if "positions" in self._extras:
            mw = [[market.award_mw(*when) for market in markets] for when in asked]
            rows += list(_published(np.sum(mw, axis=1)) / _capacity_mw(views))
        stage = gate.stage
        day = gate.minute / DAY_MINUTES - gate.day if stage.repeats else stage.gate_h / 24
        return np.clip(np.hstack([day, *rows]), -1, 1).astype(np.float32)

    def _costs(self, view: OfferView[Any]) -> list[Floats]:
        unit = view.unit
        if isinstance(unit, ThermalUnit):
            usd = unit.energy_blocks[-1][1] + view.hourly("added_usd_per_mwh")
            rows = [self._squeezed(usd), view.hourly("available_mw") / (unit.max_mw or 1)]
        else:
            rows = [
                self._squeezed(getattr(unit, price) + view.hourly(f"added_{price}"))
                for price in ("discharge_usd_per_mwh", "charge_usd_per_mwh")
            ]
        return [np.pad(row, (0, 24 - len(row))) for row in rows]

    def _squeezed(self, usd_per_mwh: Floats) -> Floats:
        """Prices mapped to between -1 and 1. None is cut off, so a spike still stands out."""
        return usd_per_mwh / (np.abs(usd_per_mwh) + self._scale_usd_per_mwh)


def _capacity_mw(views: Sequence[Any]) -> float:
    if isinstance(views[0], ForecastView):
        return float(sum(view.capacity_mw for view in views) or 1)
    unit: ThermalUnit | Storage = views[0].unit
    mw = unit.max_mw if isinstance(unit, ThermalUnit) else max(unit.charge_mw, unit.discharge_mw)
    return mw or 1


def _forecasts(views: Sequence[ForecastView]) -> list[Floats]:
    hours = views[0].start_h.astype(int)
    periods = np.bincount(hours, minlength=24)[:24].clip(1)
    return [
        np.bincount(hours, mw, 24)[:24] / periods / _capacity_mw(views)
        for mw in np.sum([(view.forecast_mw, view.filed_mw) for view in views], axis=0)
    ]


def _published(days: Floats) -> Floats:
    """Each row's hourly means over the periods that have cleared, and zero where none has."""
    by_hour = days.reshape(len(days), 24, -1)
    means: Floats = np.nansum(by_hour, axis=2) / np.isfinite(by_hour).sum(axis=2).clip(1)
    return means
