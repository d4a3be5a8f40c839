"""One delivery day as the live view plays it, and its figures while it is under way."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from threading import Lock
from typing import Any

import mesa
import numpy as np
import pandas as pd
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from gateclosure.agents.assignment import Policies
from gateclosure.agents.model import MarketModel
from gateclosure.agents.policies.base import AlwaysUpdate, ForecastPolicy, NeverUpdate
from gateclosure.agents.policies.forecasting import UpdateFrom
from gateclosure.cases.case import Case
from gateclosure.cases.profile import DAY_MINUTES, HOUR_MINUTES, Floats
from gateclosure.common.display import rule_label
from gateclosure.common.errors import GateclosureError
from gateclosure.experiments.reports import figure_style as style
from gateclosure.experiments.reports.figure_style import Figure, add_legend, new_figure, plain
from gateclosure.experiments.reports.market_figures import scale_prices
from gateclosure.iso.design.gates import Gate
from gateclosure.settlement.design import Design

ALWAYS = "always"
PACES = ("hour", "market", "gate")
_MOST_UNITS = 12
# In the order of 2 * was on + is on.
_CHANGES = {"Off": "white", "Added": style.RED, "Dropped": style.SKY, "Kept on": style.PALE}


@dataclass(eq=False)
class Visit:
    """The state of one browser tab that outlasts a reset.

    Args:
        options: Further arguments of `MarketModel`.
        pace: What a step goes on to, of `PACES`. Every step stops after a forward market.
        finished: A row for each day played to its end.
    """

    case: Case
    design: Design
    options: Mapping[str, Any] = field(default_factory=dict)
    pace: str = "hour"
    finished: list[dict[str, object]] = field(default_factory=list)

    @property
    def forecasters(self) -> list[str]:
        """The names of the renewables and loads, in the order of a schedule's rows."""
        return [row.name for row in self.case.renewables] + [row.name for row in self.case.loads]

    @property
    def timings(self) -> dict[str, ForecastPolicy]:
        later = [stage.name for stage in self.design.markets[1:] if not stage.real_time]
        starts = {f"from {name}": UpdateFrom(name) for name in later}
        return {ALWAYS: AlwaysUpdate(), **starts, "never": NeverUpdate()}


class LiveDay(mesa.Model):  # type: ignore[misc,type-arg,unused-ignore]
    """One day of the market. A step can close several gates, because drawing is the slow part.

    Args:
        producer: The renewable or load to follow.
        corrects: When it corrects its forecast: a key of `visit.timings`.
        others: The same for the other renewables.
    """

    def __init__(
        self, visit: Visit, producer: str, corrects: str = ALWAYS, others: str = ALWAYS
    ) -> None:
        super().__init__(rng=0)
        self.visit, self.producer = visit, producer
        self.choices = {"Producer": producer, "Corrects": corrects, "Others": others}
        timings = {row.name: others for row in visit.case.renewables} | {producer: corrects}
        policies: Policies = {name: visit.timings[when] for name, when in timings.items()}
        self.market = MarketModel(
            visit.case, visit.design, policies=policies, collect=False, **visit.options
        )
        calendar = self.market.calendar
        self._day = calendar.day_window(calendar.days[0])
        self.date = visit.case.time_at(calendar.days[0] * DAY_MINUTES).date()
        self.edges_h = np.arange(self._day.periods + 1) * self._day.step_h
        self.gate_count = len(list(calendar.gates_of(calendar.days[0])))
        self.closed: list[Gate] = []
        self.violations: list[str] = []
        self.error = ""
        self._stepping = Lock()
        # By quantity and stage: the day at its shortest step, with NaN where nothing is known yet.
        # The stage None has the latest value, whichever stage gave it.
        self.series: dict[tuple[str, str | None], Floats] = {}

    def step(self) -> None:
        # Pausing leaves a step to end in its own thread, while the buttons can begin another.
        with self._stepping:
            try:
                while gate := self.market.next_gate:
                    self._close(gate)
                    if self._ends_step(gate):
                        break
            except GateclosureError as error:
                self.error = str(error)
            self.running = self.market.running

    def _ends_step(self, gate: Gate) -> bool:
        following = self.market.next_gate or gate
        hour_ends = gate.minute // HOUR_MINUTES != following.minute // HOUR_MINUTES
        is_due = {"gate": True, "hour": hour_ends, "market": False}[self.visit.pace]
        return is_due or (gate.stage.settled and not gate.stage.real_time)

    def _close(self, gate: Gate) -> None:
        row = self.visit.forecasters.index(self.producer)
        if gate.stage.settled and not gate.stage.real_time:
            self._put("own_mw", gate, self.market.open_gate(gate).forecast_mw[row])
        self.market.step()
        cleared: Any = self.market.iso.published
        schedule = cleared.schedule
        self._put("on", gate, schedule.on)
        if gate.stage.settled:
            self._put("mw", gate, np.vstack([schedule.available_mw, schedule.demand_mw])[row])
            self._put("usd_per_mwh", gate, cleared.prices.energy.mean(axis=0))
            self._put("shed_mw", gate, schedule.unserved_mw.sum(axis=0))
        self.violations += cleared.violations
        self.closed.append(gate)
        if self.market.days_settled:
            self._finish()

    def _put(self, quantity: str, gate: Gate, values: Floats) -> None:
        """Copy a gate's binding periods into the day's series, leaving out any look-ahead."""
        times = gate.binding.step_minutes // self._day.step_minutes
        for stage in (gate.stage.name, None):
            blank = np.full((*values.shape[:-1], self._day.periods), np.nan)
            series = self.series.setdefault((quantity, stage), blank)
            periods = series[..., self._day.slice_of(gate.binding)]
            periods[:] = np.repeat(values, times, axis=-1)[..., : periods.shape[-1]]

    def _finish(self) -> None:
        # Closing the day also audits how the gates join up.
        self.violations = list(self.market.settled_days[0].settled.cleared.violations)
        row = {f"Pay, {rule} ($)": usd for rule, usd in self.pay_usd().iloc[0].items()}
        row["Production cost ($)"] = self.market.production_cost_usd
        row |= {"Shed load (MWh)": self.shed_mwh, "Audit violations": len(self.violations)}
        self.visit.finished.append({**self.choices, **row})

    @property
    def shed_mwh(self) -> float:
        """The load that the latest market for each period leaves unserved."""
        return round(float(np.nansum(self.series.get(("shed_mw", None), 0))) * self._day.step_h, 3)

    def pay_usd(self) -> pd.DataFrame:
        """Pay by rule: the followed producer's, then every other supplier's, largest first."""
        case, agents = self.visit.case, self.market.participants
        names = [row.name for row in (*case.thermal_units, *case.renewables, *case.storage)]
        usd = pd.DataFrame({name: agents[name].pay_usd for name in [*names, self.producer]}).T
        order = usd.max(axis=1).nlargest(len(usd)).index.drop(self.producer)
        return usd.loc[[self.producer, *order]].rename(columns=rule_label)

    def status(self) -> str:
        if not self.closed:
            return f"{self.date}: none of {self.gate_count} gates has closed. Press Step or ▶."
        gate = self.closed[-1]
        text = (
            f"Gate {len(self.closed)} of {self.gate_count}: {gate.stage.name} closed at "
            f"{self.visit.case.time_at(gate.minute):%H:%M on %Y-%m-%d}."
        )
        return f"{text} The day is settled, and listed below." if self.market.days_settled else text

    def health(self) -> str:
        shed = f"The latest schedules shed {self.shed_mwh:,.10g} MWh of load."
        found = f"Audit violations: {len(self.violations):,}."
        first = (
            f" Do not rely on this day. The first: {self.violations[0]}" if self.violations else ""
        )
        return f"{shed if self.shed_mwh else 'No load is shed.'} {found}{first}"


def _figure(day: LiveDay, title: str) -> tuple[Figure, Any]:
    figure, (panel,) = new_figure(title)
    figure.set_size_inches(5.6, 2.8)
    style.label_hours(panel, day.date)
    if day.running:
        now_h = (day.closed[-1].minute - day.closed[-1].day * DAY_MINUTES) / HOUR_MINUTES
        panel.axvline(now_h, color=style.GREY, linewidth=0.8, zorder=3)
    return figure, panel


def _draw_stages(day: LiveDay, panel: Any, quantity: str) -> dict[str, Any]:
    """Draw a line for each stage so far. A stage keeps its colour as the day goes on."""
    names = style.few_stages([stage.name for stage in day.visit.design.markets])
    handles = {}
    for at, name in enumerate(names):
        if (values := day.series.get((quantity, name))) is not None:
            look = style.stage_stroke(at, is_last=name == names[-1])
            handles[name] = panel.stairs(values, day.edges_h, baseline=None, **look)
    return handles


def forecasts_figure(day: LiveDay) -> Figure:
    """The followed producer's forecast as each stage cleared it, against its own latest one."""
    figure, panel = _figure(day, f"{plain(day.producer)}'s forecast as each stage cleared it")
    own_mw = day.series["own_mw", None]
    own = panel.stairs(own_mw, day.edges_h, fill=True, color=style.YELLOW, alpha=0.35)
    panel.set_ylabel("Power (MW)")
    add_legend(figure, _draw_stages(day, panel, "mw") | {"Its own latest": own})
    return figure


def prices_figure(day: LiveDay) -> Figure:
    """Each stage's energy price so far."""
    where = ", mean over buses" if len(day.visit.case.buses) > 1 else ""
    figure, panel = _figure(day, f"Energy price by stage{where}")
    add_legend(figure, _draw_stages(day, panel, "usd_per_mwh"))
    scale_prices(panel)
    # The label of a logarithmic axis is longer than this figure is high.
    panel.set_ylabel(panel.get_ylabel().replace("; ", ";\n"))
    return figure


def commitment_figure(day: LiveDay) -> Figure:
    """The latest commitment against the first stage's, for the units that changed most."""
    units, first = day.visit.case.thermal_units, day.closed[0].stage.name
    was_on, is_on = (day.series["on", stage] > 0.5 for stage in (first, None))
    ranked = np.lexsort((-is_on.sum(axis=1), -(was_on != is_on).sum(axis=1)))
    rows = np.sort(ranked[:_MOST_UNITS])
    which = f", {len(rows)} of {len(units):,} units" if len(rows) < len(units) else ""
    figure, panel = _figure(day, f"Commitment against {plain(first)}{which}")
    if len(rows):
        kinds, colours = (2 * was_on + is_on)[rows], ListedColormap(list(_CHANGES.values()))
        panel.pcolormesh(day.edges_h, range(len(rows) + 1), kinds, cmap=colours, vmin=0, vmax=3)
        panel.hlines(range(1, len(rows)), 0, 24, color="white", linewidth=1)
        panel.invert_yaxis()
    panel.set_yticks(np.arange(len(rows)) + 0.5, [plain(units[at].name) for at in rows], size=9)
    add_legend(figure, {name: Patch(color=x) for name, x in _CHANGES.items() if name != "Off"})
    return figure


def pay_chart(day: LiveDay) -> str:
    """HTML with a bar and an amount for each supplier and rule. It scrolls, so none is left out."""
    # The bars are translucent, so that the amounts can be read in a light or a dark theme.
    chart = day.pay_usd().style.bar(axis=None, color=[f"{style.RED}55", f"{style.SKY}66"])
    chart.format("{:z,.0f}").format_index(escape="html").format_index(escape="html", axis=1)
    return chart.set_caption("Pay for the day under each settlement rule ($)").to_html()
