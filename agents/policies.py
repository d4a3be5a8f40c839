"""Policies: what an agent submits at a gate, given what it is allowed to know."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from gateclosure.cases.errors import InputError, unknown_name
from gateclosure.cases.profile import Floats
from gateclosure.cases.resources import Storage, ThermalUnit
from gateclosure.iso.design import Design

Unit = TypeVar("Unit", ThermalUnit, Storage)


@dataclass(frozen=True, eq=False, slots=True)
class ForecastView:
    """What a producer or load knows at a gate. Arrays have a value per period of the window."""

    name: str
    stage: str
    is_day_ahead: bool
    is_real_time: bool
    now: dt.datetime
    # Hours from now until each period begins.
    lead_h: Floats
    step_h: float
    # The agent's own latest forecast, and what the ISO will use if it submits nothing.
    forecast_mw: Floats
    filed_mw: Floats
    capacity_mw: float
    rng: np.random.Generator


@dataclass(frozen=True, eq=False, slots=True)
class OfferView(Generic[Unit]):
    """What a thermal or storage unit knows when it makes its offer for a day."""

    # The unit as it truly is.
    unit: Unit
    date: dt.date
    rng: np.random.Generator


@runtime_checkable
class ForecastPolicy(Protocol):
    def submit(self, view: ForecastView) -> ArrayLike | None:
        """MW for each period of the window, or None to leave `view.filed_mw` as it is."""


@runtime_checkable
class OfferPolicy(Protocol):
    def offer(self, view: OfferView[Unit]) -> Unit:
        """The unit as it is offered, usually made with `dataclasses.replace(view.unit, ...)`."""


@dataclass(frozen=True)
class NeverUpdate:
    """Stands by the day-ahead forecast."""

    def submit(self, view: ForecastView) -> None:
        return None


@dataclass(frozen=True)
class AlwaysUpdate:
    """Submits the latest forecast at every gate."""

    def submit(self, view: ForecastView) -> Floats:
        return view.forecast_mw


@dataclass(frozen=True, init=False)
class UpdateAt:
    """Submits the latest forecast at the gates of the named stages."""

    stages: Sequence[str]

    def __init__(self, *stages: str) -> None:
        object.__setattr__(self, "stages", stages)

    def check(self, design: Design) -> None:
        names = [stage.name for stage in design.stages]
        for stage in self.stages:
            if stage not in names:
                raise InputError(unknown_name("stage", stage, names))

    def submit(self, view: ForecastView) -> Floats | None:
        return view.forecast_mw if view.stage in self.stages else None


@dataclass(frozen=True)
class Truthful:
    """Offers true costs and limits."""

    def offer(self, view: OfferView[Unit]) -> Unit:
        return view.unit
