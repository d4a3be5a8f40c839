"""The pricing rules: what a user's must have, the built-in ones by name, and their options."""

from dataclasses import KW_ONLY, dataclass
from itertools import chain
from math import inf
from typing import Any, Protocol

from numpy.typing import ArrayLike

from gateclosure.cases.fields import Limit, Positive, Problems, Share, field_problems
from gateclosure.common.errors import InputError, unknown_name
from gateclosure.iso.design.choices import (
    OwnRule,
    as_options,
    built_in,
    idle_options,
    own_rule,
    refuse,
    stage_list_problems,
)
from gateclosure.iso.pricing.convex_hull import ConvexHull
from gateclosure.iso.pricing.lmp import Priced
from gateclosure.iso.pricing.pricing_run import PricingView
from gateclosure.iso.pricing.relaxations import (
    AverageIncrementalCost,
    IntegerRelaxation,
    RelaxedMinimum,
)


class PricingRule(Protocol):
    """A rule that sets a cleared gate's prices. Give one as a design's `pricing`."""

    def prices(self, view: PricingView, /) -> tuple[ArrayLike, ArrayLike]:
        """In $/MWh: energy by bus and period, and reserve by product and period."""


@dataclass(frozen=True)
class LMP:
    """The duals of the dispatch with commitment fixed, which the clearing has already found."""

    def prices(self, view: PricingView) -> Priced:
        return Priced(view._gate[-1].prices)


PRICING: dict[str, Any] = {
    "lmp": LMP,
    "integer-relaxation": IntegerRelaxation,
    "relaxed-minimum": RelaxedMinimum,
    "aic": AverageIncrementalCost,
    "convex-hull": ConvexHull,
}


@dataclass(frozen=True)
class Pricing:
    """A built-in pricing rule with its options.

    An option that means nothing to the method is refused. The approximate methods are
    "integer-relaxation", "relaxed-minimum" and "aic".

    Args:
        method: "lmp" (the default), one of the approximate methods, or "convex-hull".
        stages: The names of the stages that it prices. The others keep LMP. By default all.
        max_notice_h: Only units that start within this many hours qualify for an approximate
            method. No limit by default.
        block_loaded: Whether only units whose minimum is their maximum qualify. Default false.
        lmp_if_none_qualify: If no unit qualifies, whether to warn and keep LMP instead of refusing.
            Default false.
        offline: Whether a unit that is off can set the price where the stage could have had it on.
            By default true for "integer-relaxation" and false for "relaxed-minimum".
        offline_max_notice_h: A tighter limit on notice, in hours, for units that are off. No limit
            by default.
        offline_at_once: Whether such a unit counts before its notice has passed, so that a brief
            shortage is priced at what starting it would cost. Default false.
        held_units: Whether "integer-relaxation" also relaxes units that an earlier order or their
            minimum up time holds on. Must-run units stay on. Default false.
        min_share: The share of its minimum that a unit keeps under "relaxed-minimum" or "aic".
            Default 0.
        no_load: Whether offers carry no-load cost under "relaxed-minimum". Default true.
        start_cost: How start and stop costs enter: "offered", "min-run", "run" or "none". The
            default is "offered" for "integer-relaxation", "min-run" for "relaxed-minimum" and "run"
            for "aic".
        gap: The relative duality gap at which "convex-hull" stops. Default 0.
        scarcity_usd_per_mwh: The $/MWh that replaces the price of lost load once prices are known,
            under any method. Default none.
    """

    method: str = "lmp"
    _: KW_ONLY
    stages: tuple[str, ...] | None = None
    max_notice_h: Limit = inf
    block_loaded: bool = False
    lmp_if_none_qualify: bool = False
    offline: bool | None = None
    offline_max_notice_h: Limit = inf
    offline_at_once: bool = False
    held_units: bool = False
    min_share: Share = 0.0
    no_load: bool = True
    start_cost: str | None = None
    gap: Share = 0.0
    scarcity_usd_per_mwh: Positive | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.method, str) or self.method not in PRICING:
            raise InputError(unknown_name("pricing rule", self.method, PRICING))
        if isinstance(self.stages, list):
            object.__setattr__(self, "stages", tuple(self.stages))
        owner = f"pricing {self.method!r}"
        refuse(owner, chain(field_problems(self), stage_list_problems(self.stages)))
        refuse(owner, self._meaning_problems())

    def prices(self, view: PricingView) -> Any:
        """The prices of the gate that a `PricingView` shows."""
        return built_in(self, PRICING).prices(view)

    def applies_to(self, stage_name: str) -> bool:
        """Whether the stage of this name gets other prices than LMP."""
        return self.method != "lmp" and (self.stages is None or stage_name in self.stages)

    def _meaning_problems(self) -> Problems:
        yield from idle_options(self, PRICING)
        rule = built_in(self, PRICING)
        if hasattr(rule, "start_cost") and rule.start_cost not in rule.start_costs:
            yield "start_cost", unknown_name("choice", self.start_cost, rule.start_costs)
        if self.method == "lmp" and self.stages is not None:
            yield "stages", "has no meaning here, as the stages left out keep LMP too"
        if not getattr(rule, "offline", True):
            for name in ("offline_max_notice_h", "offline_at_once"):
                if getattr(self, name) != getattr(Pricing, name):
                    yield name, "has no meaning unless offline is true"
        if self.offline and self.min_share:
            yield "min_share", "must be 0 with offline units, which are offered from zero output"


def pricing_rule(choice: object) -> Pricing | OwnRule:
    """A design's `pricing` as an object. It may be a name, a table of options or an object."""
    return as_options(Pricing, choice) or own_rule(choice, "pricing", "prices")
