"""Do learners reach the timing game's equilibria, and the best mark-up?"""

import datetime as dt
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

import gateclosure as gc
from gateclosure.cases.weather import random_stream
from gateclosure.experiments.studies.command_line import run
from gateclosure.experiments.studies.small_case import small_design, steady_case

EARLY_COST_USD_PER_H = 100
MARKUPS = (0.0, 0.15, 0.5, 1.0)


def _payoffs_usd(game: gc.Game) -> dict[Any, float]:
    """A game's payoffs, by rule, producer and then every producer's gate."""
    table = game.payoffs.merge(game.profiles[["profile", *game.social_optimum]])
    return table.set_index(["settlement", "producer", *game.social_optimum])["payoff_usd"].to_dict()


def learning_outcomes(game: gc.Game, design: gc.Design, days: int, seeds: int) -> pd.DataFrame:
    """Let bandits play a game's payoff table day after day, which takes no further solves.

    For each rule, it gives how often their favourite gates end as an equilibrium, and their cost.
    """
    names, payoff_usd, rows = list(game.social_optimum), _payoffs_usd(game), []
    gates, nothing = list(game.payoffs["gate"].unique()), np.zeros(1)
    for rule, seed in product(game.equilibria, range(seeds)):
        bandits = {name: gc.TimingBandit(settlement=rule, gates=gates) for name in names}
        draws = {name: random_stream(seed, "policy", name) for name in names}
        for bandit in bandits.values():
            bandit.check(design)
        for date in map(dt.date.fromordinal, range(1, days + 1)):
            played = [bandit.choose(date, draws[name]) for name, bandit in bandits.items()]
            for name, bandit in bandits.items():
                profit_usd = {rule: payoff_usd[rule, name, *played]}
                bandit.learn(gc.DayResult(date, 24, profit_usd, {}, {"": nothing}, {}, nothing))
        best = {name: bandit.best for name, bandit in bandits.items()}
        rows.append({"settlement": rule, "at_equilibrium": best in game.equilibria[rule], **best})
    by_rule = pd.DataFrame(rows).merge(game.profiles).groupby("settlement", sort=False)
    return by_rule[["at_equilibrium", "excess_usd"]].agg(["mean", "sem"])


def trained(design: gc.Design, days: int, policies: dict[str, Any]) -> dict[str, Any]:
    model = gc.MarketModel(steady_case(days), design, policies=policies, days=days, collect=False)
    model.run_model()
    return {name: model.participants[name].policy for name in policies}


def timing(design: gc.Design, days: int, seeds: int) -> None:
    game = gc.timing_game(steady_case(1), design, early_cost=EARLY_COST_USD_PER_H, workers=1)
    print(game)
    names, payoff_usd = list(game.social_optimum), _payoffs_usd(game)
    for rule in design.settlement_rules:
        bandit = gc.TimingBandit(settlement=rule, early_cost=EARLY_COST_USD_PER_H)
        learners = trained(design, days, dict.fromkeys(names, bandit))
        off_usd = max(
            abs(lesson.profit_usd - payoff_usd[rule, name, *(each.choice for each in day)])
            for day in zip(*(learner.history for learner in learners.values()), strict=True)
            for name, lesson in zip(names, day, strict=True)
        )
        best = {name: learner.best for name, learner in learners.items()}
        print(f"{rule}-settlement: {best}; each day's profit is within ${off_usd:.2f} of the table")
    # The table is then as good as the market, and quick enough for years of play.
    for played in (days, 365, 1_500):
        print(f"After {played} days\n{learning_outcomes(game, design, played, seeds).round(2)}")


def markups(design: gc.Design, days: int) -> None:
    axis, offer = "policies.cc-1.energy", {"cc-1": gc.Markup()}
    fixed = gc.sweep(steady_case(1), design, policies=offer, axes={axis: MARKUPS}, workers=1)
    pay = fixed.table("pay").query("participant == 'cc-1'")
    print(pay.pivot(index=axis, columns="settlement", values="profit_usd").round())
    for rule in design.settlement_rules:
        policies = {"cc-1": gc.RothErev(settlement=rule, markups=MARKUPS)}
        learner = trained(design, days, policies)["cc-1"]
        chosen = Counter(lesson.choice for lesson in learner.history[days // 2 :])
        print(f"{rule}-settlement: odds {learner.probabilities.round(2)}, latter half {chosen}")


def main(*, days: int = 30, seeds: int = 100, gates_h: Sequence[int] = (4, 9, 13)) -> None:
    design = small_design(gates_h)
    # With no look-ahead, each day is the game's one day again.
    design = replace(design, stages=[replace(stage, look_ahead_h=0) for stage in design.stages])
    timing(design, days, seeds)
    markups(design, days)


if __name__ == "__main__":
    run(main)
