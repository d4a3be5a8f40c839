"""The timing game, in which each producer chooses the gate from which it corrects its forecast."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gateclosure.agents.assignment import Policies
from gateclosure.agents.policies.forecasting import EarlyCost, early_costs_usd, timing_choices
from gateclosure.agents.results import summary as words
from gateclosure.cases.case import Case
from gateclosure.cases.fields import whole_number
from gateclosure.cases.profile import Floats
from gateclosure.common.digest import digest
from gateclosure.common.display import Summary, dollars, rule_label
from gateclosure.common.errors import abridged
from gateclosure.common.progress import Progress
from gateclosure.experiments.analysis.intervals import estimate
from gateclosure.experiments.runs.fingerprint import fingerprint
from gateclosure.experiments.runs.runner import Runner, open_runner
from gateclosure.experiments.timing import equilibria
from gateclosure.experiments.timing import experiment as timing
from gateclosure.experiments.timing.equilibria import Profile
from gateclosure.iso.market.system import apply_design
from gateclosure.iso.pricing.rules import Pricing
from gateclosure.iso.solver.backends import SolverOptions
from gateclosure.settlement.design import Design
from gateclosure.settlement.rules import Settlement
from gateclosure.settlement.uplift import Uplift

_MOST_LISTED = 12
_EXCESS = ["excess_usd", "excess_ci_usd", "gap_bound_usd", "within_gap"]
_SELFISH_COLUMNS = ["settlement", "equilibrium", *_EXCESS]


@dataclass(frozen=True, eq=False, repr=False)
class Game:
    """What `timing_game` returns. Money is dollars a day, and each attribute is a `--json` key.

    A profile is a choice of gate by every producer. It is an equilibrium if none of them could
    raise its own payoff by choosing another gate alone.

    Attributes:
        profiles: A row per profile: each producer's gate, `system_cost_usd`, `total_cost_usd`,
            which adds everyone's early costs, and `excess_usd` over the optimum.
        payoffs: A row per profile, rule and producer: `pay_usd`, `payoff_usd`, `best_reply`, and
            `regret_usd`, what that reply would gain.
        equilibria: By settlement rule, the profiles in which no regret is above a cent. They rest
            on means, so read `regret_ci_usd` of their neighbours.
        mixed_equilibria: By rule, each producer's probability of each gate. For two producers only,
            from Nashpy; some may be missed if payoffs tie. With more than seven undominated gates,
            only those at the ends of Lemke-Howson paths of bounded length, with a warning.
        social_optimum: The profile of least total cost; the earliest, if several tie.
        selfish_cost: `excess_usd` of each rule's best and worst equilibrium, pure or mixed.
        exhaustive: False after a search, which may have missed equilibria and a better optimum.
        audit_violations: How many violations the audit found over all its runs.
    """

    profiles: pd.DataFrame
    payoffs: pd.DataFrame
    equilibria: dict[str, list[dict[str, str]]]
    mixed_equilibria: dict[str, list[dict[str, dict[str, float]]]]
    social_optimum: dict[str, str]
    selfish_cost: pd.DataFrame
    exhaustive: bool
    audit_violations: int

    def summary(self) -> dict[str, Any]:
        """What `gateclosure game --json` prints."""
        return timing.as_json(vars(self))

    def _repr_html_(self) -> str:
        return game_summary(self).notebook_html()

    def __repr__(self) -> str:
        return game_summary(self).text()


def read_game(folder: Path) -> Game:
    """The game that `timing_game` stored in a folder."""
    stored = timing.read_found(folder, "game")
    stored["selfish_cost"] = stored["selfish_cost"].reindex(columns=_SELFISH_COLUMNS)
    return Game(**{field.name: stored[field.name] for field in fields(Game)})


def game_summary(game: Game) -> Summary:
    """The game in words and tables."""
    names, costs, details = list(game.social_optimum), game.selfish_cost, []
    lead = f"Total cost is lowest if {words.in_a_sentence(_in_words(game.social_optimum))}."
    table = game.profiles.sort_values("total_cost_usd", kind="stable").set_index("profile")
    table = words.readable(table.drop(columns=["system_cost_usd", "gap_bound_usd"]), keep=names)
    for rule, pure in game.equilibria.items():
        under = f"under {rule_label(rule)}"
        found = ["; ".join(_in_words(x)) for x in (*pure, *game.mixed_equilibria[rule])]
        heading = f"Equilibria {under}: {len(found) or 'none found'}"
        details.append("\n  ".join([heading, *abridged(found, _MOST_LISTED)]))
        excess_usd = costs["excess_usd"][costs["settlement"] == rule].clip(lower=0)
        span = " to ".join(dict.fromkeys(map(dollars, excess_usd)))
        cost = f"producers that each seek their own profit add {span} a day to it"
        lead += f"\nUnder {rule_label(rule)}, {cost if found else 'no equilibrium was found'}."
        usd = game.payoffs[game.payoffs["settlement"] == rule].set_index(["profile", "producer"])
        if len(names) <= 2:
            table = table.join(usd["payoff_usd"].unstack().add_suffix(f"'s payoff {under} ($)"))
        regret_usd = usd["regret_usd"].unstack().max(axis=1, skipna=False)
        table[f"Most gained by switching {under} ($)"] = regret_usd
    cautions = words.audit_cautions(game.audit_violations)
    if not game.exhaustive:
        cautions.append("The game was searched, so other equilibria or a lower cost may exist.")
    elif len(names) == 2 and len(game.profiles) > equilibria.MOST_CHOICES_TO_ENUMERATE**2:
        cautions.append("With so many gates, some mixed equilibria may not have been found.")
    above = costs[costs["excess_usd"] >= 0.005]
    cautions += words.gap_cautions(above, "costs")
    if (above["excess_usd"] <= above["excess_ci_usd"]).any():
        cautions.append("The 95% interval of some of these costs includes zero.")
    tables = {
        "The excess of the equilibria over the lowest total cost, a day": words.readable(costs),
        "The gate from which each producer corrects, cheapest first, and the amounts a day": table,
    }
    title = f"When {words.in_a_sentence(names)} would correct forecasts"
    return Summary(title, lead, [*details, words.NO_BOUND_ON_PAY], cautions, tables)


def _in_words(play: Any) -> list[str]:
    """Each producer's gate, or its gates with their probabilities."""

    def text(gate: str | dict[str, float]) -> str:
        if isinstance(gate, str):
            return "never corrects" if gate == "never" else f'corrects from "{gate}"'
        return " or ".join(f"{text(name)} ({100 * odds:.3g}%)" for name, odds in gate.items())

    return [f"{name} {text(gate)}" for name, gate in play.items()]


@dataclass(frozen=True, eq=False)
class PayoffTable:
    """The profiles that have been run. A profile holds the number of each producer's gate."""

    producers: tuple[str, ...]
    gates: tuple[str, ...]
    early_cost_usd: Floats
    over_days: bool
    samples: dict[Profile, timing.Samples] = field(default_factory=dict)

    def named(self, profile: Profile) -> dict[str, str]:
        return {name: self.gates[at] for name, at in zip(self.producers, profile, strict=True)}

    def payoff_usd(self, profile: Profile, rule: int) -> Floats:
        """By sample and player."""
        return self.samples[profile].pay_usd[:, rule] - self.early_cost_usd[list(profile)]

    def total_usd(self, profile: Profile) -> Floats:
        """Society's cost, by sample. Updating early uses real resources too."""
        early_usd = float(self.early_cost_usd[list(profile)].sum())
        return self.samples[profile].system_cost_usd + early_usd

    def excess(self, play: dict[Profile, float], optimum: Profile) -> dict[str, Any]:
        """How much more than the optimum it costs society to play profiles with these odds."""
        usd = sum(p * self.total_usd(at) for at, p in play.items()) - self.total_usd(optimum)
        gaps_usd = {x: timing.gap_bound_usd(self.samples[x], self.samples[optimum]) for x in play}
        bound_usd = float(sum(p * gaps_usd[at] for at, p in play.items() if at != optimum))
        is_within = bool(timing.within_gap(float(usd.mean()), bound_usd))
        gaps = {"gap_bound_usd": bound_usd, "within_gap": is_within}
        return estimate("excess", usd, over_days=self.over_days) | gaps

    def payoff_rows(self, at: int, rule: str) -> Iterator[dict[str, Any]]:
        """The rows of `Game.payoffs` for a rule, which is number `at`."""
        usd = {profile: self.payoff_usd(profile, at) for profile in sorted(self.samples)}
        means_usd = {profile: x.mean(axis=0) for profile, x in usd.items()}
        for (number, profile), (player, name) in product(enumerate(usd), enumerate(self.producers)):
            # In a tie it stays as it is. After a search, some replies' payoffs are not known.
            replies = [profile, *equilibria.deviations(profile, player, len(self.gates))]
            best, own_usd = None, usd[profile][:, player]
            if all(reply in usd for reply in replies):
                best = max(replies, key=lambda reply: means_usd[reply][player])
            regret_usd = own_usd * np.nan if best is None else usd[best][:, player] - own_usd
            yield {
                "profile": number,
                "settlement": rule,
                "producer": name,
                "gate": self.gates[profile[player]],
                "pay_usd": self.samples[profile].pay_usd[:, at, player].mean(),
                "payoff_usd": own_usd.mean(),
                "best_reply": None if best is None else self.gates[best[player]],
                **estimate("regret", regret_usd, over_days=self.over_days),
            }


def analyse(table: PayoffTable, rules: Sequence[str], exhaustive: bool, violations: int) -> Game:
    """The equilibria of a table under each rule, and what they cost."""
    profiles, gates = sorted(table.samples), table.gates
    totals_usd = np.array([table.total_usd(profile).mean() for profile in profiles])
    # Of those that tie, the earliest.
    optimum = profiles[np.argmax(totals_usd <= totals_usd.min() + timing.CENT_USD)]
    costs = pd.DataFrame(map(table.named, profiles)).reset_index(names="profile")
    costs["system_cost_usd"] = [table.samples[x].system_cost_usd.mean() for x in profiles]
    costs["total_cost_usd"] = totals_usd
    costs = costs.join(pd.DataFrame(table.excess({x: 1.0}, optimum) for x in profiles))

    payoffs = pd.DataFrame(x for at, rule in enumerate(rules) for x in table.payoff_rows(at, rule))
    pure, mixed, selfish = {}, {rule: list[Any]() for rule in rules}, []
    for rule in rules:
        rows = payoffs[payoffs["settlement"] == rule]
        regrets_usd = rows["regret_usd"].to_numpy().reshape(len(profiles), -1).max(axis=1)
        stable = [profiles[at] for at in np.flatnonzero(regrets_usd <= timing.CENT_USD)]
        pure[rule], plays = list(map(table.named, stable)), [{x: 1.0} for x in stable]
        if exhaustive and len(table.producers) == 2:
            usd = rows["payoff_usd"].to_numpy().reshape(-1, len(gates), 2)
            for pair in equilibria.mixed_equilibria(usd[..., 0], usd[..., 1]):
                a, b = ({at: float(p) for at, p in enumerate(odds) if p} for odds in pair)
                plays.append({(i, j): a[i] * b[j] for i, j in product(a, b)})
                named = ({gates[at]: p for at, p in odds.items()} for odds in (a, b))
                mixed[rule].append(dict(zip(table.producers, named, strict=True)))
        ranked = sorted((table.excess(x, optimum) for x in plays), key=lambda x: x["excess_usd"])
        for which, excess in zip(("best", "worst"), ranked[:1] + ranked[-1:], strict=False):
            selfish.append({"settlement": rule, "equilibrium": which, **excess})
    cost, best = pd.DataFrame(selfish, columns=_SELFISH_COLUMNS), table.named(optimum)
    return Game(costs, payoffs, pure, mixed, best, cost, exhaustive, violations)


def timing_game(
    case: Case | str | Path,
    design: Design | str | Path | None = None,
    *,
    producers: Sequence[str] | None = None,
    gates: Sequence[str] | None = None,
    early_cost: EarlyCost = 0.0,
    max_profiles: int = 256,
    policies: Policies | None = None,
    start: timing.Starts = None,
    days: int = 1,
    seeds: Sequence[int] = (0,),
    solver: SolverOptions | None = None,
    out: str | Path | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Game:
    """Find when self-interested producers would correct their forecasts, under each rule.

    Args:
        case: A `Case`, a built-in case's name, or the path of a case.
        design: A `Design`, a preset's name, or a TOML file. By default the case's own. It needs an
            intraday and a real-time stage.
        producers: Names, owners or technologies. A player's pay is net of its plants' running
            costs and forecast fees. By default all whose forecast can be wrong.
        gates: The stages from which a producer may choose to correct. By default every intraday
            stage, and "never".
        early_cost: What correcting costs a producer: $ for each hour from its gate to the day's
            end, or $ a day by gate, as in `{"hour-4": 900, "hour-7": 0}`. "never" is free. Default
            0.
        max_profiles: A game of more profiles is searched by best replies. Default 256.
        policies: What everyone does when not choosing. A producer that chooses keeps its
            `WithSkill`. By default they always correct.
        start: The first day, or a list of days. Each of those begins a run of its own from the
            case's initial state, so that more solves are shared and days are more nearly
            independent. By default the case's first.
        days: How many, from each start. Default 1.
        seeds: Of the forecast revisions. Every profile runs on the same days and seeds. By default
            0 alone.
        solver: The MIP gap, time limit and solver. By default `SolverOptions()`.
        out: A folder that keeps each run by a hash of its inputs. The same call resumes, and games,
            incentives and shares reuse each other's runs. Default none.
        workers: How many local processes; 1 stays in the calling one. By default one for each core.
        scheduler: The address of a Dask cluster to use instead. Default none.
        progress: Called with a line of text as work is done. Default none. With or without it, a
            terminal or a notebook shows a bar with the time left.
    """
    study = timing.plan_experiment(case, design, producers, policies, start, days, seeds, solver)
    gates = timing_choices(study.base.design, gates)
    costs_usd = np.array(early_costs_usd(study.base.design, gates, early_cost))
    table = PayoffTable(study.producers, gates, costs_usd, study.over_days)
    players, kinds = len(study.producers), _kinds_of_player(study)
    exhaustive = len(gates) ** players <= whole_number("max_profiles", max_profiles, 1)

    def payoffs_usd(runner: Runner, rule: int | None, profiles: Sequence[Profile]) -> list[Floats]:
        """Run the profiles that are new. With no rule, everyone is paid what society saves."""
        new = {x: _stand_ins(x, kinds) for x in profiles if x not in table.samples}
        played = {x: tuple(np.array(x)[np.argsort(stand_ins)]) for x, stand_ins in new.items()}
        treatments = {str(table.named(x)): study.timed(table.named(played[x])) for x in new}
        for x, samples in zip(new, study.sample(runner, treatments), strict=True):
            table.samples[x] = replace(samples, pay_usd=samples.pay_usd[..., new[x]])
        if rule is None:
            return [np.full(players, -table.total_usd(x).mean()) for x in profiles]
        return [table.payoff_usd(x, rule).mean(axis=0) for x in profiles]

    with open_runner(timing.FOLDER_KIND, out, workers, scheduler, progress) as runner:
        if exhaustive:
            payoffs_usd(runner, None, list(product(range(len(gates)), repeat=players)))
        else:
            # The last searches, with no rule, are for the social optimum.
            for rule, first in product([*range(len(study.rules)), None], (0, len(gates) - 1)):
                paid = partial(payoffs_usd, runner, rule)
                equilibria.best_response_search(paid, (first,) * players, len(gates))
        game = analyse(table, study.rules, exhaustive, study.audit_violations)
        early_usd = dict(zip(gates, costs_usd.tolist(), strict=True))
        study.finish(runner, "game", game.summary(), early_cost_usd_a_day=early_usd)
    return game


def _kinds_of_player(study: timing.Experiment) -> list[str]:
    """A key for each player, which plants that differ by name alone have in common."""
    case, design, kinds = study.base.case, study.base.design, {x: x for x in study.producers}
    rules = (design.pricing, design.uplift, design.allocation, *design.settlements)
    # A rule of the user, even a subclass of ours, may tell them apart.
    if all(type(rule) in (str, Pricing, Uplift, Settlement) for rule in rules):
        policies = study.timed(dict.fromkeys(kinds, design.stages[0].name)).policies
        reserves = apply_design(case, design).reserves
        for x in (unit for unit in case.renewables if unit.name in kinds):
            eligible = [x.name in reserve.eligible for reserve in reserves]
            kinds[x.name] = digest(replace(x, name=""), fingerprint(policies[x.name]), eligible)
    return list(kinds.values())


def _stand_ins(profile: Profile, kinds: list[str]) -> list[int]:
    """Who stands for each player in the one run that serves all of a profile's mirror images.

    In that run, the players of a kind choose their gates in order of time.
    """
    places = sorted(range(len(kinds)), key=lambda player: kinds[player])
    by_gate = sorted(places, key=lambda player: (kinds[player], profile[player]))
    return [places[by_gate.index(player)] for player in range(len(kinds))]
