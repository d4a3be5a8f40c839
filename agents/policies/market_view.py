"""Published prices, and one participant's own awards and pay, as a policy may read them."""

import datetime as dt
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gateclosure.cases.case import parse_date
from gateclosure.cases.profile import Floats
from gateclosure.common.errors import InputError, refuse_unknown
from gateclosure.common.sharing import Shared

ENERGY = "energy"


class GatePrices(NamedTuple):
    """One gate's prices by bus and by reserve product, and the periods that they cover."""

    stage: str
    periods: slice
    energy: Floats
    reserve: Floats


# A gate, and some values for its periods.
_AtGate = tuple[GatePrices, Floats]


@dataclass(frozen=True, eq=False)
class PublishedPrices(Shared):
    """An immutable snapshot of the published results, which every participant shares."""

    step_h: float = 1.0
    stages: tuple[str, ...] = ()
    buses: tuple[str, ...] = ()
    reserves: tuple[str, ...] = ()
    rules: tuple[str, ...] = ()
    gate_prices: Mapping[dt.date, tuple[GatePrices, ...]] = field(default_factory=dict)
    settled_date: dt.date | None = None
    forgotten_until: dt.date = dt.date.min
    # "prices" or "pay", in a run that stands for several whose prices or pay differ.
    withheld: Container[str] = ()


class Location(NamedTuple):
    """A participant's buses, as (row, share), and its reserve products. A trader has no bus."""

    buses: tuple[tuple[int, float], ...] = ()
    reserves: tuple[str, ...] = ()


@dataclass(eq=False, repr=False)
class MarketView(Shared):
    """Published prices, and one participant's own awards and pay, as they stood at a gate.

    It holds the delivery days that are under way, and the last that was settled. An array has a
    value for each period of a delivery day, and NaN where no market has cleared yet.

    The model makes it. For a test, use `gateclosure.testing.market_view`.
    """

    _date: dt.date = dt.date.max
    _public: PublishedPrices = field(default_factory=PublishedPrices)
    _location: Location = Location()  # noqa: RUF009
    # For each day of gate_prices, its own MW at each gate. Bytes lead to nobody else's rows.
    _awards: tuple[bytes, ...] = ()
    _statement: tuple[tuple[str, str, float], ...] = ()

    def __repr__(self) -> str:
        return f"<MarketView of {self._date}>"

    @property
    def step_h(self) -> float:
        """A period's length in hours, which is the design's shortest step."""
        return self._public.step_h

    @property
    def buses(self) -> tuple[str, ...]:
        """The buses' names, in the order of a trader's rows."""
        return self._public.buses

    @property
    def settled_date(self) -> dt.date | None:
        """The last delivery day that was settled, or None."""
        return self._public.settled_date

    @property
    def pay_usd(self) -> dict[str, dict[str, float]]:
        """Its $ on `settled_date`, by settlement rule and ledger item. A charge is negative.

        An item that came to nothing is left out.
        """
        self._refuse_if_withheld("pay")
        usd: dict[str, dict[str, float]] = {rule: {} for rule in self._public.rules}
        for rule, item, amount_usd in self._statement:
            usd[rule][item] = usd[rule].get(item, 0.0) + amount_usd
        return usd

    def price_usd_per_mwh(
        self,
        stage: str | None = None,
        date: dt.date | str | None = None,
        *,
        product: str = ENERGY,
        bus: str | None = None,
    ) -> Floats:
        """Published prices by period, in $/MWh.

        Args:
            stage: A settled stage. By default the last to have cleared each period.
            date: The delivery day. By default the gate's.
            product: "energy" (the default), or a reserve's name.
            bus: For energy, any bus. By default its own, or the mean of a load's by their shares.
                A trader or the ISO has none, and gets a row for each of `buses`.
        """
        self._refuse_if_withheld("prices")
        public, gates = self._public, self._gates(stage, date, product)
        if product != ENERGY:
            return self._laid((x, x.reserve[public.reserves.index(product)]) for x, _ in gates)
        own = self._location.buses
        if bus is not None:
            refuse_unknown("bus", [bus], public.buses)
            own = ((public.buses.index(bus), 1.0),)
        if not own and public.buses:
            return self._laid(((x, x.energy) for x, _ in gates), len(public.buses))
        rows, shares = [row for row, _ in own], np.array([share for _, share in own])
        return self._laid((x, shares @ x.energy[rows]) for x, _ in gates)

    def award_mw(
        self, stage: str | None = None, date: dt.date | str | None = None, *, product: str = ENERGY
    ) -> Floats:
        """Its own position after a stage, in MW by period. Consumption is negative.

        A trader's energy has a row for each of `buses`.

        Args:
            stage: A settled stage. By default the last to have cleared each period.
            date: The delivery day. By default the gate's.
            product: "energy" (the default), or a reserve's name.
        """
        gates, products = self._gates(stage, date, product), (ENERGY, *self._location.reserves)
        if product not in products:
            return self._laid((x, np.zeros(1)) for x, _ in gates)
        if self.buses and not self._location.buses:
            return self._laid(gates, len(self.buses))
        return self._laid((x, mw[products.index(product)]) for x, mw in gates)

    def _refuse_if_withheld(self, what: str) -> None:
        if what in self._public.withheld:
            advice = "call simulate once for each"
            raise InputError(f"it reads its {what}, so each rule needs a run of its own; {advice}")

    def _gates(self, stage: str | None, date: dt.date | str | None, product: str) -> list[_AtGate]:
        """The gates asked for, in order, each with the participant's own rows of MW."""
        public, day = self._public, self._date if date is None else parse_date(date)
        refuse_unknown("product", [product], (ENERGY, *public.reserves))
        if stage is not None and public.stages:
            refuse_unknown("settled stage", [stage], public.stages)
        if day <= public.forgotten_until:
            raise InputError(f"{day} is before the last settled day; keep what you need of it")
        if day not in public.gate_prices:
            return []
        mw = np.frombuffer(self._awards[list(public.gate_prices).index(day)])
        rows = 1 + len(self._location.reserves) if self._location.buses else len(self.buses)
        chosen = []
        for gate in public.gate_prices[day]:
            size = rows * gate.energy.shape[1]
            if stage in (None, gate.stage):
                chosen.append((gate, mw[:size].reshape(rows, -1)))
            mw = mw[size:]
        return chosen

    def _laid(self, gates: Iterable[_AtGate], *rows: int) -> Floats:
        """The gates' values laid over the day's periods, later gates replacing earlier ones."""
        day = np.full((*rows, round(24 / self.step_h)), np.nan)
        for (_, periods, *_), values in gates:
            fine = values.repeat((periods.stop - periods.start) // values.shape[-1], axis=-1)
            # In a back-test, a market has no price for a period that it did not trade.
            np.copyto(day[..., periods], fine, where=~np.isnan(fine))
        return day
