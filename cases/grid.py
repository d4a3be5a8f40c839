"""The network and the reserve products. A field is also a column of a case folder."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from math import inf
from typing import Literal

from gateclosure.cases.fields import (
    Efficiency,
    Finite,
    Limit,
    NonNegative,
    NonZero,
    Positive,
    PositiveLimit,
    Share,
)
from gateclosure.cases.profile import Profile
from gateclosure.cases.resources import Pairs, Row
from gateclosure.common.errors import InputError

BASE_MVA = 100.0
# From the highest quality down. Each counts towards the upward requirements after it.
CASCADE = ("regulation", "spinning", "non-spinning")
FLEXIBLE_RAMP = "flexible-ramp"
SERVICES = (*CASCADE, FLEXIBLE_RAMP)


def _coerce_names(owner: "Interface | Reserve", *fields: str) -> None:
    """Let one name, or any list of them, stand for a tuple."""
    for field in fields:
        names = getattr(owner, field)
        # A mapping would lose its values, which a user may well mean as weights.
        has_weights = isinstance(owner, Interface) and isinstance(names, Mapping)
        if has_weights or not isinstance(names, Iterable):
            raise InputError(f"{owner.name!r}, {field}: expected a list of names, not {names!r}")
        object.__setattr__(owner, field, (names,) if isinstance(names, str) else tuple(names))


@dataclass(frozen=True, kw_only=True)
class Bus:
    """A node of the network: a row of buses.csv.

    Args:
        name: Unique among buses.
        zone: A label by which reserves pick buses. Default none.
    """

    name: str
    zone: str = ""


@dataclass(frozen=True, kw_only=True)
class Line:
    """An AC line or transformer: a row of lines.csv.

    Args:
        name: Unique among lines, links and interfaces.
        from_bus: The bus that a positive flow leaves.
        to_bus: The bus that it reaches.
        reactance_pu: Per unit, on one base for all lines. Not zero.
        limit_mw: Most flow in either direction, in MW. No limit by default.
        emergency_limit_mw: The limit after a contingency, in MW. Default `limit_mw`.
        resistance_pu: Per unit on 100 MVA. It counts only in a design with losses. Default 0.
        phase_shift_degrees: A fixed shift, in degrees. As in MATPOWER, flow is the angle difference
            less this, over the reactance. Default 0.
    """

    name: str
    from_bus: str
    to_bus: str
    reactance_pu: NonZero
    limit_mw: PositiveLimit = inf
    emergency_limit_mw: PositiveLimit | None = None
    resistance_pu: NonNegative = 0.0
    phase_shift_degrees: Finite = 0.0


@dataclass(frozen=True, kw_only=True)
class Link(Row):
    """An HVDC link or a tie, whose flow the ISO chooses: a row of links.csv.

    Its flow and its limits are measured at the end that sends. It flows one way at a time.

    Args:
        name: Unique among lines, links and interfaces.
        from_bus: The bus that a positive flow leaves.
        to_bus: The bus that it reaches.
        limit_mw: Most flow from `from_bus` to `to_bus`, in MW. Finite.
        reverse_limit_mw: Most flow the other way, in MW. Default `limit_mw`.
        forward_available_mw: A series in MW, which is the limit at the times when it is lower.
            Default none.
        reverse_available_mw: A series in MW, which is the reverse limit at the times when it is
            lower. Default none.
        efficiency: The share of its flow that arrives, in either direction. Default 1.
        hurdle_usd_per_mwh: The $ that each MWh sent costs, in either direction. Default 0.
    """

    name: str
    from_bus: str
    to_bus: str
    limit_mw: NonNegative
    reverse_limit_mw: NonNegative | None = None
    forward_available_mw: Profile | None = None
    reverse_available_mw: Profile | None = None
    efficiency: Efficiency = 1.0
    hurdle_usd_per_mwh: NonNegative = 0.0


@dataclass(frozen=True, kw_only=True)
class Interface(Row):
    """A limit on the total flow over a group of lines and links: a row of interfaces.csv.

    It holds in the intact network, not after a contingency, and gives way at the case's
    `overload_steps` and `overload_usd_per_mwh`. An interface of one line gives that line a limit by
    direction and time.

    Args:
        name: Unique among lines, links and interfaces.
        branches: The lines and links whose flow, from `from_bus` to `to_bus`, is added. Default
            none.
        reversed_branches: Those that point the other way, whose flow is subtracted. Default none.
        limit_mw: Most total flow, in MW. May be 0. By default the flow is only reported.
        reverse_limit_mw: The most in the opposite direction, in MW. Default `limit_mw`.
        forward_available_mw: A series in MW, which is the limit at the times when it is lower; a
            longer step takes the lowest. Default none.
        reverse_available_mw: A series in MW, which is the reverse limit at the times when it is
            lower. Default none.
    """

    name: str
    branches: tuple[str, ...] = ()
    reversed_branches: tuple[str, ...] = ()
    limit_mw: Limit = inf
    reverse_limit_mw: Limit | None = None
    forward_available_mw: Profile | None = None
    reverse_available_mw: Profile | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _coerce_names(self, "branches", "reversed_branches")


@dataclass(frozen=True, kw_only=True)
class Reserve(Row):
    """A reserve product: a row of reserves.csv, or a design's `[[reserves]]` table.

    Its requirement adds up `requirement_mw`, `load_share` and `error_multiple`, and is no less
    than `largest_unit_share` asks. Give at least one of the four.

    Args:
        name: Unique among reserves.
        direction: "up" (the default) or "down".
        requirement_mw: A series in MW. Default none.
        real_time_requirement_mw: A series in MW that replaces it in real time. Default none.
        load_share: The requirement as a share of load. Default 0.
        response_minutes: Minutes to deliver. By default within the hour, out of the ramp that
            energy leaves unused.
        shortage_usd_per_mwh: The $/MWh of a shortage beyond any steps; `inf` forbids one. Default
            1,000.
        zones: Where it is needed and may be held. By default everywhere.
        eligible: Names or technologies of its providers. By default every thermal unit.
        held_in_real_time: False releases it in real time. Default true.
        service: "regulation", "spinning", "non-spinning" or "flexible-ramp", which follow CAISO's
            rules and need `response_minutes`. By default the product stands alone.
        ramp_share: The share of a service's award that is kept out of the unit's hourly ramp.
            Default 0.
        error_multiple: The requirement as a multiple of the day-ahead error of net load that is to
            be expected, in this direction and these zones. Default 0.
        real_time_error_multiple: Replaces `error_multiple` in real time. Default none.
        shortage_steps: A demand curve, as (up to this share of the requirement, $/MWh). With
            `[(0.25, 50), (0.5, 200)]` the first quarter is given up at $50 and the second at $200.
            Shares lie between 0 and 1, and prices rise and stay below `shortage_usd_per_mwh`.
            Default none.
        includes_storage: Whether every storage unit may provide it, whatever `eligible` says.
            Default false.
        largest_unit_share: The least requirement, as a share of the largest thermal unit's maximum
            in its zones. Default 0.
    """

    name: str
    direction: Literal["up", "down"] = "up"
    requirement_mw: Profile | None = None
    real_time_requirement_mw: Profile | None = None
    load_share: Share = 0.0
    response_minutes: Positive | None = None
    shortage_usd_per_mwh: PositiveLimit = 1000.0
    zones: tuple[str, ...] = ()
    eligible: tuple[str, ...] = ()
    held_in_real_time: bool = True
    service: str = ""
    ramp_share: Share = 0.0
    error_multiple: NonNegative = 0.0
    real_time_error_multiple: NonNegative | None = None
    shortage_steps: Pairs = ()
    includes_storage: bool = False
    largest_unit_share: NonNegative = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        _coerce_names(self, "zones", "eligible")

    @property
    def shortage_curve(self) -> Pairs:
        """Every step of a shortage, to the whole requirement."""
        return (*self.shortage_steps, (1.0, self.shortage_usd_per_mwh))


def cascade_rank(reserve: Reserve) -> tuple[int, float]:
    """A key that sorts the highest service first, and the quicker of two non-spinning ones."""
    return CASCADE.index(reserve.service), reserve.response_minutes or 0
