"""The one loop over gates. It plays treatments together, and does their common work once.

Treatments share an ISO for as long as they submit the same. Those that differ only in rules that
move no MW share a model too, and its gates are priced and its days settled again for each. So do
runs that are each for their last day, until that day begins.
"""

import copy
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import fields, replace
from math import ceil

from gateclosure.agents.assignment import trader_names
from gateclosure.agents.iso import IsoAgent
from gateclosure.agents.model import MarketModel
from gateclosure.agents.results.tables import Day
from gateclosure.common.digest import digest
from gateclosure.common.errors import GateclosureError
from gateclosure.common.sharing import Shared, copied
from gateclosure.experiments.runs.fingerprint import Fingerprint, fingerprint, is_own_code
from gateclosure.experiments.runs.last_day import LastDayModel
from gateclosure.experiments.runs.run import Run
from gateclosure.iso.design.gates import Gate
from gateclosure.iso.market.schedule import Clearing
from gateclosure.iso.operation.offers import Submissions
from gateclosure.iso.pricing.by_rule import Pricer
from gateclosure.iso.pricing.rules import Pricing, pricing_rule
from gateclosure.settlement.day import settle_day
from gateclosure.settlement.design import Design

# The fields of a design that change prices and pay, and no schedule.
RULES = ("pricing", "uplift", "allocation", "settlements")
# This bounds a worker's memory, and the work that a kill can lose.
_MOST_MODELS = 32

# Runs that are played together. Each item holds the runs of one model, by label.
Group = list[dict[str, Run]]
# The models that share an ISO, each with the runs that it has yet to finish, by label.
_Models = dict[MarketModel, dict[str, Run]]


class ReadsRulesError(GateclosureError):
    """A policy read its prices or pay in a model that stood for several sets of rules."""


def groups(runs: Mapping[str, Run], *, workers: int = 1, join_rules: bool = True) -> list[Group]:
    """Sort runs into groups that can share work, and split those so that no worker is idle."""
    join_rules = join_rules and have_other_rules(list(runs.values()))
    found: dict[Hashable, dict[Hashable, dict[str, Run]]] = defaultdict(lambda: defaultdict(dict))
    for label, run in runs.items():
        rules = None if join_rules and not _may_heed_rules(run) else _rules(run.design)
        own = Fingerprint()
        agents = id(run.case), run.seed, run.outages, own.of(dict(run.policies)), digest(own.hashes)
        last_day = own.of((run.design.pricing, run.last_day))
        if own.may_remember or own.doubts:
            # Models take turns, which would confuse code that keeps its memory in a global.
            shared: Hashable = agents, (last_day, run.days) if run.last_day else None
        elif run.days > 1 or run.last_day:
            shared = agents[:3]
        else:
            # Other weather often leaves the day-ahead market the same, which is much of one day.
            case = run.case
            shared = digest([getattr(case, x.name) for x in fields(case) if x.name != "renewables"])
        days = str(run.start), None if run.last_day else run.days
        traders = tuple(trader_names(run.case, run.policies))
        found[market_of(run.design), rules, run.solver, days, traders, shared][agents][label] = run
    size = min(ceil(sum(map(len, found.values())) / workers), _MOST_MODELS)
    whole = [list(models.values()) for models in found.values()]
    return [group[at : at + size] for group in whole for at in range(0, len(group), size)]


def have_other_rules(runs: Sequence[Run]) -> bool:
    """Whether any two of the runs differ in their pricing, uplift, allocation or settlements."""
    return len(runs) > 1 and len({_rules(run.design) for run in runs}) > 1


def market_of(design: Design) -> str:
    """A hash of all in a design that can change a schedule."""
    return fingerprint([getattr(design, x.name) for x in fields(design) if x.name not in RULES])


def _rules(design: Design) -> str:
    return fingerprint([getattr(design, name) for name in RULES])


def _may_heed_rules(run: Run) -> bool:
    """Whether the rules can change a submission other than through a view, which is watched."""
    last_day = run.last_day.policies if run.last_day else {}
    for policy in (*run.policies.values(), *last_day.values()):
        for each in (policy, getattr(policy, "policy", None)):
            if hasattr(each, "learn") or (hasattr(each, "check") and is_own_code(type(each))):
                return True
    return False


def models_of(group: Group) -> dict[MarketModel, dict[str, Run]]:
    """A new model for each item of a group. What its policies and rules remember is its own."""
    runs = [run for item in group for run in item.values()]
    design = runs[0].design
    if have_other_rules(runs):
        design = replace(design, uplift="herrero", allocation="deviation")
        if len({fingerprint(run.design.pricing) for run in runs}) > 1:
            design = replace(design, pricing="lmp")
    models: dict[MarketModel, dict[str, Run]] = {}
    isos: dict[str, IsoAgent] = {}
    has_one_case = len({id(run.case) for run in runs}) == 1
    for item in group:
        run = max(item.values(), key=lambda run: run.days)
        own_design, policies = copy.deepcopy((design, dict(run.policies)))
        model = replace(run, design=own_design, policies=policies).model()
        # Two cases can share an ISO if it knows the same of both.
        known = "" if has_one_case else fingerprint(model.iso.operator)
        model.iso.remove()
        model.iso = isos.setdefault(known, model.iso)
        models[model] = item
    return models


def play(
    models: Mapping[MarketModel, Mapping[str, Run]], on_gate: Callable[[], object] = lambda: None
) -> Iterator[tuple[str, MarketModel, Day]]:
    """Play the models to the end of their runs, and yield each run's days as they are settled.

    Args:
        models: Each model with the runs that it stands for, by label.
        on_gate: Called once for each gate of each model.
    """
    runs = {label: run for item in models.values() for label, run in item.items()}
    by_iso: dict[IsoAgent, _Models] = defaultdict(dict)
    for model, item in models.items():
        model.calendar.check_whole_days()
        by_iso[model.iso][model] = dict(item)
    is_mixed = have_other_rules(list(runs.values()))
    # Each branch has its models, its other rules, and its submissions if it waits at an open gate.
    branches: list[tuple[_Models, _OtherRules | None, Submissions | None]] = [
        (branch, _OtherRules(iso, runs) if is_mixed else None, None)
        for iso, branch in reversed(by_iso.items())
    ]
    del by_iso
    while branches:
        branch, rules, submissions = branches.pop()
        iso = next(iter(branch)).iso
        while branch and (gate := next(iter(branch)).next_gate):
            if submissions is None:
                if gate.opens_day:
                    _fork_for_last_day(branch, gate.day)
                (submissions, branch), *others = _submit(branch, gate, rules)
                for their_submissions, theirs in reversed(others):
                    forked, their_rules = copied((iso, rules), [iso.model, *iso.model._inputs()])
                    for model in theirs:
                        model.iso = forked
                    branches.append((theirs, their_rules, their_submissions))
            settled, submissions = iso.close_gate(gate, submissions), None
            if rules:
                rules.price(iso, [x for model in branch for x in _keeping(branch, model, gate.day)])
            for model in list(branch):
                for day in map(model._record, settled):
                    model._trading.do("receive_pay", day).do("learn_from_day", day)
                ended, model.settled_days = model.settled_days, []
                for day in ended:
                    for label in _keeping(branch, model, day.number):
                        yield label, model, rules.settle(day, label) if rules else day
                        if day.number == _last_day(model, runs[label]):
                            del branch[model][label]
                on_gate()
                if not branch[model]:
                    # A model and its agents refer to each other, and would keep the ISO in memory.
                    del branch[model], model.iso


def _last_day(model: MarketModel, run: Run) -> int:
    return model.calendar.days[run.days - 1]


def _keeping(branch: _Models, model: MarketModel, day: int) -> list[str]:
    """The labels of the model's runs that keep this day's tables."""
    runs = branch[model].items()
    return [label for label, run in runs if not run.last_day or day == _last_day(model, run)]


def _fork_for_last_day(branch: _Models, day: int) -> None:
    """Give the runs whose last day now opens, and differs, models of their own."""
    for model, runs in list(branch.items()):
        twins: dict[str, MarketModel] = {}
        for label in _keeping(branch, model, day):
            if (last_day := runs[label].last_day) and last_day.differs:
                assert isinstance(model, LastDayModel)
                if (same := fingerprint(last_day)) not in twins:
                    twins[same] = model.forked_for(day, last_day)
                branch.setdefault(twins[same], {})[label] = runs.pop(label)


def _submit(
    branch: _Models, gate: Gate, rules: "_OtherRules | None"
) -> list[tuple[Submissions, _Models]]:
    """Each distinct set of submissions to a gate, with the models that made it.

    Those that end soonest come first, so that few copies of the ISO wait at any time.
    """
    found: dict[str, tuple[Submissions, _Models]] = {}
    try:
        for model, runs in branch.items():
            submissions = model.take_submissions(gate)
            same = digest(submissions) if len(branch) > 1 else ""
            found.setdefault(same, (submissions, {}))[1][model] = runs
    finally:
        if rules and rules.withheld.was_read:
            raise ReadsRulesError("a policy reads its prices or pay")

    def days(part: tuple[Submissions, _Models]) -> int:
        return max((run.days for runs in part[1].values() for run in runs.values()), default=0)

    return sorted(found.values(), key=days)


class Withheld(Shared):
    """What a view refuses to show. It notes an attempt, because a policy may catch the error."""

    def __init__(self, *kinds: str) -> None:
        self._kinds, self.was_read = kinds, False

    def __contains__(self, kind: object) -> bool:
        self.was_read |= kind in self._kinds
        return kind in self._kinds


class _OtherRules:
    """Prices one ISO's gates and settles its days again, under each run's own rules."""

    def __init__(self, iso: IsoAgent, runs: Mapping[str, Run]) -> None:
        self._designs = {label: copy.deepcopy(run.design) for label, run in runs.items()}
        system = iso.operator.system
        reprices = len({fingerprint(run.design.pricing) for run in runs.values()}) > 1
        self.withheld = Withheld("pay", "prices") if reprices else Withheld("pay")
        iso._results = iso._results.withholding(self.withheld)
        renewables = (unit for run in runs.values() for unit in run.case.renewables)
        if reprices and any(unit.strike_usd_per_mwh is not None for unit in renewables):
            raise ReadsRulesError("offers under a contract for differences follow the prices")
        # Rules that differ only in their scarcity price share a pricing run.
        self._pricers: dict[str, Pricer] = {}
        self._steps: dict[str, tuple[str, Pricer]] = {}
        for label, design in self._designs.items() if reprices else ():
            rule, scarcity = pricing_rule(design.pricing), None
            if isinstance(rule, Pricing):
                rule, scarcity = replace(rule, scarcity_usd_per_mwh=None), rule.scarcity_usd_per_mwh
            self._pricers[key := fingerprint(rule)] = Pricer(rule, system)
            self._steps[label] = key, Pricer(Pricing(scarcity_usd_per_mwh=scarcity), system)
        self._priced: dict[tuple[str, int], list[Clearing]] = defaultdict(list)

    def price(self, iso: IsoAgent, labels: Sequence[str]) -> None:
        """Price the gate that has just cleared, for the runs that are still on this ISO."""
        problem, clearing = iso.problem, iso.published
        assert problem is not None and clearing is not None
        by_rule = {key: x.price(problem, clearing).binding() for key, x in self._pricers.items()}
        for label in labels if self._steps else ():
            key, rescale = self._steps[label]
            self._priced[label, problem.gate.day].append(rescale.price(problem, by_rule[key]))

    def settle(self, day: Day, label: str) -> Day:
        old = day.settled
        clearings = tuple(self._priced.pop((label, day.number), old.cleared.clearings))
        cleared = replace(old.cleared, clearings=clearings)
        new = settle_day(old.date, cleared, old.filings, self._designs[label])
        return replace(day, settled=replace(new, offers=old.offers))
