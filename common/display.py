"""How results are shown to people: amounts in words, and HTML from the files in templates/.

The templates escape all text, so a name from a user's data can never become markup.
"""

from __future__ import annotations

import re
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jinja2

if TYPE_CHECKING:
    # pandas is slow to import, and checking a case does not need it.
    import pandas as pd

_UNITS = {"_ci_usd": ", 95% margin ($)", "_usd_per_mwh": " ($/MWh)", "_usd": " ($)"}
_UNITS |= {"_mwh": " (MWh)", "_mw": " (MW)", "_h": " (h)", "_s": " (s)"}


def rule_label(rule: str) -> str:
    """A settlement rule as it is spoken of: "two-settlement", but "dual-price".

    No two rules get the same label, so that tables and legends can be keyed by it.
    """
    if rule in ("two-settlement", "multi-settlement"):
        return f'"{rule}"'
    return f"{rule}-settlement" if rule in ("two", "multi") else rule


def capitalised(text: str) -> str:
    """With a capital first letter. Unlike `str.capitalize`, it keeps the rest, such as "MWh"."""
    return text[:1].upper() + text[1:]


def in_words(name: str) -> str:
    """A column's or a setting's name for people: `gain_ci_usd` is "gain, 95% margin ($)"."""
    for ending, unit in _UNITS.items():
        name = re.sub(f"{ending}(?=_|$)", unit, name)
    return name.replace("_", " ")


def dollars(usd: float) -> str:
    """An amount in whole dollars, or with cents where rounding would hide it."""
    size = f"{abs(usd):,.2f}" if 0.005 <= abs(usd) < 10 else f"{abs(usd):,.0f}"
    return f"-${size}" if usd <= -0.005 else f"${size}"


def signed(
    usd: float,
    above: str = "gains {}",
    below: str = "loses {}",
    zero: str = "gains nothing",
    amount: Callable[[float], str] = dollars,
) -> str:
    """The phrase that fits an amount's sign, with the amount's size in place of its braces.

    `signed(-2000, "saves {}", "costs {}", "saves nothing")` is "costs $2,000". For another
    currency, `amount` writes the size.
    """
    phrase = zero if abs(usd) < 0.005 else above if usd > 0 else below
    return phrase.replace("{}", amount(abs(usd)))


def money(usd: float) -> str:
    """An amount to the cent."""
    return f"{'-' if round(usd, 2) < 0 else ''}${abs(usd):,.2f}"


def listed(heading: str, rows: Sequence[tuple[float | None, str]]) -> list[str]:
    """Lines of an amount and its reason, under a heading. With no rows there are no lines."""
    lines = [f"{'' if usd is None else money(usd):>16}  {why}" for usd, why in rows]
    return ["", heading, *lines] if rows else []


class Explanation(dict[str, Any]):
    """The keys that `gateclosure explain --json` prints. The mapping itself prints as text."""

    text = ""

    def __str__(self) -> str:
        return self.text

    def _repr_pretty_(self, printer: Any, _cycle: bool) -> None:
        printer.text(self.text)


@dataclass(frozen=True)
class Summary:
    """A result in words and tables, as a report or a notebook shows it.

    Attributes:
        title: What was studied.
        lead: The answer, in a sentence or two.
        details: Further paragraphs.
        cautions: What could make the answer misleading.
        tables: The tables, by caption.
    """

    title: str
    lead: str
    details: Sequence[str] = ()
    cautions: Sequence[str] = ()
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)

    def notebook_html(self) -> str:
        return render("notebook.html", summary=self)

    def text(self) -> str:
        """For a terminal. The cautions come last, where they stay in view."""

        def words(text: str) -> str:
            lines = text.split("\n")
            return "\n".join(textwrap.fill(x, 100, break_on_hyphens=False) for x in lines)

        parts = [words(self.title), words(self.lead)]
        parts += [f"{name}\n{as_text(x)}" for name, x in self.tables.items() if len(x)]
        parts += map(words, [*self.details, *(f"Caution: {text}" for text in self.cautions)])
        return "\n\n".join(parts)


def render(template: str, **values: object) -> str:
    """The HTML of one of the files in templates/, filled in with these values."""
    return _templates().get_template(template).render(values)


@cache
def _templates() -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    templates.filters["text_columns"] = text_columns
    return templates


class TextColumn(NamedTuple):
    """A column of a table, as people see it."""

    heading: str
    cells: list[str]
    is_number: bool

    @property
    def is_long(self) -> bool:
        """Whether it holds text that a page may break into lines."""
        return not self.is_number and max(map(len, self.cells)) > 16


def text_columns(table: pd.DataFrame) -> list[TextColumn]:
    """A table's columns, without its index. They are a list, because headings can repeat."""
    return [TextColumn(str(name), _cells(x), x.dtype.kind in "iuf") for name, x in table.items()]


def as_text(table: pd.DataFrame) -> str:
    """A table for a terminal, without its index. A long heading takes several lines."""
    columns = []
    for column in text_columns(table):
        align = str.rjust if column.is_number else str.ljust
        width = max(map(len, [" ", *column.heading.split(), *column.cells]))
        lines = textwrap.wrap(column.heading, width, break_on_hyphens=False) + column.cells
        columns.append([align(line, width) for line in lines])
    height = max(map(len, columns))
    padded = ([" " * len(lines[-1])] * (height - len(lines)) + lines for lines in columns)
    return "\n".join("  ".join(row).rstrip() for row in zip(*padded, strict=True))


def _cells(column: pd.Series) -> list[str]:
    """Numbers are whole unless all in the column are below 100, and what is missing is blank."""
    digits = 2 if column.dtype.kind == "f" and 0.005 <= column.abs().max() < 100 else 0

    def text(value: object) -> str:
        if isinstance(value, bool):
            return "yes" if value else "no"
        if isinstance(value, Real):
            return "" if value != value else f"{float(value):z,.{digits}f}"
        return "" if value is None else str(value)

    return list(map(text, column))
