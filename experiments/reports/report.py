"""One self-contained HTML page of summaries and figures, and its parts as files."""

import re
from base64 import b64encode
from pathlib import Path
from typing import Any

import matplotlib
import pandas as pd

from gateclosure.agents.results.store import REPORT, write_atomically
from gateclosure.cases.tables.cells import defuse
from gateclosure.common import display
from gateclosure.common.display import Summary, capitalised, in_words, rule_label
from gateclosure.experiments.reports.figure_style import Figure, fit_to_phone

# The summary, the figures, and what the results were made with.
Section = tuple[Summary, list[Figure], dict[str, Any]]
_YES_NO = {"True": "yes", "False": "no", "None": "none"}


def write_page(folder: Path, sections: list[Section]) -> Path:
    """Write report.html into a folder, and return its path. The figures are left narrow."""
    shown = [
        {"summary": summary, "images": map(_image, figures), "settings": _settings_table(settings)}
        for summary, figures, settings in sections
    ]
    text = display.render("report.html", sections=shown)
    write_atomically(folder / REPORT, lambda path: path.write_text(text, "utf-8", "replace"))
    return folder / REPORT


def export_parts(folder: Path, sections: list[Section]) -> None:
    """Write each table as CSV and LaTeX, and each figure as PDF, with numbers and captions."""

    def stem(kind: str, number: int, caption: str) -> Path:
        words = re.findall("[a-z0-9]+", caption.lower().replace("'", ""))
        return folder / "-".join([kind, str(number), *words[:6]])

    folder.mkdir(parents=True, exist_ok=True)
    tables = [x for summary, _, _ in sections for x in summary.tables.items() if len(x[1])]
    for number, (caption, table) in enumerate(tables, 1):
        path = stem("table", number, caption)
        # A spreadsheet would run a name such as =A1 as a formula.
        safe = table.map(lambda x: defuse(x) if isinstance(x, str) else x).rename(columns=defuse)
        safe.to_csv(path.with_suffix(".csv"), index=False, encoding="utf-8-sig")
        path.with_suffix(".tex").write_text(_latex(table), "utf-8")
    # Publishers refuse the Type 3 fonts that matplotlib embeds by default.
    with matplotlib.rc_context({"pdf.fonttype": 42}):
        for number, figure in enumerate((x for _, figures, _ in sections for x in figures), 1):
            figure.savefig(stem("figure", number, figure.get_suptitle()).with_suffix(".pdf"))


def _latex(table: pd.DataFrame) -> str:
    """A booktabs tabular, rounded as the page is."""
    columns = display.text_columns(table)
    cells = pd.DataFrame([x.cells for x in columns], [x.heading for x in columns]).T
    aligned = "".join("r" if x.is_number else "l" for x in columns)
    text = cells.to_latex(index=False, escape=True, column_format=aligned)
    # pandas leaves these: LaTeX prints them as other signs, or takes them as options of a new row.
    signs = {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
    return re.sub(r"(?m)^(?=[\[*])", "{}", text.translate(str.maketrans(signs)))


def _settings_table(settings: dict[str, Any]) -> pd.DataFrame:
    def text(value: object, key: str) -> str:
        if isinstance(value, dict):
            # These keys are the user's own names.
            name = str if key in ("axes", "policies", "early_cost_usd_a_day") else in_words
            given = (f"{name(at)}: {text(x, at)}" for at, x in value.items() if x is not None)
            return "; ".join(given) or "none"
        if isinstance(value, list):
            return ", ".join(text(x, key) for x in value) or "none"
        shown = f"{value:.10g}" if isinstance(value, float) else str(value)
        is_rule = key.endswith("settlements")
        return rule_label(shown) if is_rule else _YES_NO.get(shown, shown)

    rows = [(capitalised(in_words(key)), text(value, key)) for key, value in settings.items()]
    return pd.DataFrame(rows, columns=["Setting", "Value"])


def _image(figure: Figure) -> dict[str, Any]:
    """A figure's title, its width in inches, and its PNG in base 64: as drawn, and for a phone."""

    title, wide = figure.get_suptitle().replace(r"\$", "$"), figure._repr_png_()
    image = {"title": title, "wide": b64encode(wide).decode(), "wide_in": figure.get_figwidth()}
    fit_to_phone(figure)
    return image | {"narrow": b64encode(figure._repr_png_()).decode()}
