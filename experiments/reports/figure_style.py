"""What every figure shares: colours, layout, legends and the escaping of labels."""

import io
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from itertools import cycle
from math import ceil
from typing import Any

import matplotlib.figure
import numpy as np
import pandas as pd

from gateclosure.common.display import capitalised, rule_label
from gateclosure.common.errors import InputError

# Okabe and Ito's palette, which stays distinct under colour blindness.
BLUE, SKY, GREEN, ORANGE = "#0072B2", "#56B4E9", "#009E73", "#E69F00"
RED, PINK, YELLOW, GREY = "#D55E00", "#CC79A7", "#F0E442", "#777777"
COLOURS = (GREY, BLUE, RED, GREEN, ORANGE, PINK, SKY, YELLOW)
PALE, DARK = "#C8C8C8", "#3D3D3D"
# These keep their colour from figure to figure. Oil's indigo is Paul Tol's.
_OWN_COLOURS = {
    **{"nuclear": PINK, "coal": DARK, "gas-cc": RED, "gas-ct": ORANGE, "oil-ct": "#332288"},
    **{"hydro": BLUE, "wind": SKY, "solar": YELLOW, "storage": GREEN},
}
THOUSANDS = "{x:,.10g}"
_HATCHES = (None, "///", "...", "xx")
_DASHES = ("-", "--", ":", "-.")
_MOST_LETTERS = 60
_MOST_STAGES = 6
# At this width, the smallest type is 9 pixels high on a screen of 390.
_PHONE_IN, _LINE_IN = 4.5, 0.18


class Figure(matplotlib.figure.Figure):
    """A figure that a notebook can show. A plain one needs pyplot and its global state."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def expect(given: object, kind: Any, wanted: str) -> None:
    """Raise `InputError` unless a figure was given the kind of result that it draws."""
    if not isinstance(given, kind):
        raise InputError(f"this figure is drawn from {wanted}, not from a {type(given).__name__}")


def plain(text: object) -> str:
    """A label, shortened and escaped: matplotlib reads text between dollar signs as a formula."""
    text = str(text)
    short = text if len(text) <= _MOST_LETTERS else text[: _MOST_LETTERS - 1] + "…"
    return short.replace("$", r"\$")


def rule_name(rule: str) -> str:
    """A settlement rule as a title or a legend shows it."""
    return capitalised(plain(rule_label(rule)))


def few_stages(stages: Sequence[Any]) -> list[Any]:
    """As many stages as a figure can tell apart, spread from the first to the last."""
    places = np.linspace(0, len(stages) - 1, min(len(stages), _MOST_STAGES))
    return [stages[at] for at in places.round().astype(int)]


def new_figure(
    title: str, panels: int = 1, *, columns: int = 3, height_in: float = 3.2, **shared: Any
) -> tuple[Figure, list[Any]]:
    """A figure and its panels. `shared` are arguments of `subplots`, such as `sharey`."""
    # Four panels look better as two rows of two than as three and one.
    columns = 2 if (panels, columns) == (4, 3) else min(panels, columns)
    rows = ceil(panels / columns)
    size_in = (4.6 + 2.2 * columns, 0.6 + height_in * rows)
    figure = Figure(figsize=size_in, dpi=110, layout="constrained")
    figure.suptitle(title)
    grid = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for panel in grid:
        panel.spines[["top", "right"]].set_visible(False)
        panel.ticklabel_format(axis="x", useOffset=False, style="plain")
        panel.yaxis.set_major_formatter(THOUSANDS)
    for unused in grid[panels:]:
        unused.remove()
    return figure, grid[:panels]


def fills(names: Iterable[Any], own: Mapping[Any, str] = _OWN_COLOURS) -> dict[Any, dict[str, Any]]:
    """A fill for each name. Those in `own` keep their colour, and hatching extends the rest."""
    names = list(names)
    looks: dict[Any, tuple[str, str | None]] = {x: (own[x], None) for x in names if x in own}
    every = ((colour, hatch) for hatch in _HATCHES for colour in (*COLOURS[1:], GREY))
    free = cycle([look for look in every if look not in looks.values()])
    looks = {name: looks.get(name) or next(free) for name in names}
    return {x: {"facecolor": c, "hatch": hatch, "linewidth": 0} for x, (c, hatch) in looks.items()}


def stroke(at: int) -> dict[str, Any]:
    """The colour and dashes of a line. Yellow is left out, because it is faint as a line."""
    return {"color": COLOURS[at % 7], "linestyle": _DASHES[at % 4]}


def stage_stroke(at: int, *, is_last: bool) -> dict[str, Any]:
    """A stage's line. Stages often agree, so the first is a pale band behind the others."""
    if at == 0:
        return {"linewidth": 5, "color": PALE}
    if is_last:
        # Dashes would hide the brief spikes of what is usually real time.
        return {"linewidth": 0.9, "color": "black"}
    return {"linewidth": 2.2, **stroke(at)}


def add_legend(figure: Figure, handles: Mapping[Any, Any]) -> Figure:
    """Put a legend of these names beside the panels, and return the finished figure."""
    # A label that began with an underscore would be dropped.
    legend = figure.legend(
        list(handles.values()),
        ["-"] * len(handles),
        loc="outside right center",
        frameon=False,
        ncols=ceil(len(handles) / 14),
    )
    for text, name in zip(legend.get_texts(), handles, strict=True):
        text.set_text(plain(name))
    return figure


def fit_to_phone(figure: Figure) -> None:
    """Make a figure narrow, with its panels one above another and its legend below them."""
    panels: list[Any] = figure.axes
    height_in = figure.get_figheight() / panels[0].get_gridspec().nrows - 0.3
    grid = figure.add_gridspec(len(panels), 1)
    for at, panel in enumerate(panels):
        panel.set_subplotspec(grid[at])
        panel.tick_params(labelleft=True, labelbottom=True)
        panel.set_ylabel(panel.get_ylabel() or panels[0].get_ylabel(), wrap=True)
        names = [label.get_text() for label in panel.get_yticklabels()]
        if any(len(name) > 16 and "\n" not in name for name in names):
            panel.set_yticks(panel.get_yticks(), [textwrap.fill(name, 16) for name in names])
            lines = max(len(textwrap.wrap(name, 16)) for name in names)
            height_in = max(height_in, 1 + _LINE_IN * lines * len(names))
        for text in (*figure.texts, panel.title, panel.xaxis.label):
            text.set_wrap(True)
    height_in = 0.4 + height_in * len(panels)
    for legend in figure.legends:
        legend.set_loc("outside lower center")
        for text in legend.get_texts():
            text.set_text(textwrap.fill(text.get_text(), 40))
        height_in += legend.get_window_extent().height / figure.dpi
    figure.set(size_inches=(_PHONE_IN, height_in), dpi=160)
    figure.set_layout_engine("constrained", h_pad=0.08)


def label_hours(panel: Any, *dates: object) -> None:
    """Label an axis of hours from the first date's midnight: by hour, or by date if several."""
    panel.set(xlim=(0, 24 * len(dates)), xticks=range(0, 25, 6), xlabel=f"Hour of {dates[0]}")
    if len(dates) > 1:
        shown = range(0, len(dates), ceil(len(dates) / 4))
        panel.set_xticks([24 * at for at in shown], [str(dates[at])[5:] for at in shown])
        panel.set_xlabel(f"{dates[0]} to {dates[-1]}")


def label_rows(panel: Any, names: Sequence[object], heading: str = "") -> None:
    """Name the rows that are drawn at heights 0, 1, 2 and so on, with the first on top."""
    panel.set_yticks(range(len(names)), map(plain, names))
    panel.set(ylim=(len(names) - 0.5, -0.5), ylabel=heading)


def stack_floors(table: pd.DataFrame) -> pd.DataFrame:
    """Where each column's bar begins: gains pile up from zero, and losses down."""
    up, down = table.clip(lower=0), table.clip(upper=0)
    return up.cumsum(axis=1).where(table >= 0, down.cumsum(axis=1)) - table
