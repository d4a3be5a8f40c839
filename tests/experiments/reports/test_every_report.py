"""Every kind of report is in plain words, and can be read on a phone and on a laptop."""

import base64
import re
import shutil
from html import unescape

import pandas as pd
import pytest
from matplotlib.text import Text
from timing_cases import DESIGN, wind_case

import gateclosure as gc
from gateclosure.experiments.reports.figure_style import Figure

RULES = ["two", "multi", "dual-price"]
HOURS = pd.date_range("2024-01-01", periods=48, freq="h", name="time")


def hourly(**columns):
    return pd.DataFrame(columns, HOURS)


def sweep(out):
    policies = {"corrects at every gate": gc.AlwaysUpdate(), "never corrects": gc.NeverUpdate()}
    axes = {"policies.wind": policies, "seed": [1, 2]}
    gc.sweep(wind_case(), DESIGN, axes=axes, workers=1, out=out)


def backtest(out):
    """Its positions do worse than the others, so its gains are negative."""
    prices, others = hourly(DA=20, ID=30, RT=50), hourly(DA=60, ID=40)
    gc.backtest(hourly(DA=60, ID=52), prices, hourly(MW=40), against=others, out=out)


def incentives(out):
    """Set against the early gate, the late one loses money for everyone."""
    gates = ["late", "early"]
    gc.incentive_curves(wind_case(), DESIGN, producers=["A"], gates=gates, workers=1, out=out)


def comparison(out):
    """Falling silent loses money for the farms, and costs the system."""
    silent = {"policies": {"wind": gc.NeverUpdate()}}
    grid = {"design.allocation": ["deviation", "load-share"]}
    gc.compare(wind_case(), DESIGN, treatments={"silent": silent}, grid=grid, workers=1, out=out)


KINDS = {
    "run": lambda out: gc.simulate(wind_case(2), DESIGN, days=2, settlements=RULES, out=out),
    "sweep": sweep,
    "study": lambda out: gc.herrero_study(out=out),
    "game": lambda out: gc.timing_game(wind_case(), DESIGN, workers=1, out=out),
    "shares": lambda out: gc.shapley_shares(wind_case(), DESIGN, workers=1, out=out),
    "incentives": incentives,
    "comparison": comparison,
    "backtest": backtest,
}
FAULTS = {
    "an identifier": r"\b[A-Za-z0-9]+_\w+|\b(?:nan|NaN|None|True|False)\b",
    "a rule's short name": r"\b[Mm]ulti\b(?!-)|(?:under|less|minus|what|,) two\b(?!-)|^[Tt]wo$",
    "a verb against its sign": r"\b(?:sav|gain|los|cost|pay|receiv|charg|earn|get)\w* "
    r"(?:the system )?(?:[-\N{MINUS SIGN}]\$|\$[-\N{MINUS SIGN}])",
}


def faults(text):
    found = {what: re.findall(pattern, text, re.MULTILINE) for what, pattern in FAULTS.items()}
    return {what: matches for what, matches in found.items() if matches}


@pytest.fixture(scope="module", params=KINDS)
def folder(request, tmp_path_factory):
    out = tmp_path_factory.mktemp(request.param)
    with pytest.MonkeyPatch.context() as patch:
        # The study's own image files take seconds, and are not looked at here.
        patch.setattr(Figure, "savefig", lambda _, path: path.touch())
        KINDS[request.param](out)
    return out


@pytest.mark.parametrize(
    "text", ["The system saves -$2,000", "both_late", "gain_ci_usd", "two", "$5 under multi."]
)
def test_the_scan_finds_a_fault(text):
    assert len(faults(text)) == 1


def test_it_opens_with_its_conclusion_and_is_in_plain_words(folder, monkeypatch, request):
    labels = []

    def note_labels(figure):
        labels.extend(text.get_text().replace("\\", "") for text in figure.findobj(Text))
        return b""

    monkeypatch.setattr(Figure, "_repr_png_", note_labels)
    page = gc.write_report(folder).read_text("utf-8").partition("</style>")[2]
    assert re.match(r'\s*<h1>.*</h1>\s*<p class="lead">[A-Z].*\$.*\.</p>', page)
    assert faults("\n".join([unescape(re.sub("<[^>]*>", "\n", page)), *labels])) == {}


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api")
    if not (chromium := shutil.which("chromium")):
        pytest.skip("there is no chromium on PATH")
    quiet = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]
    with api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=quiet)


def drawn_texts(figure):
    """The texts that a figure draws. An axis also holds labels for ticks that are out of range."""
    texts, draw = [], Text.draw

    def note(text, renderer):
        if text.get_visible() and text.get_text():
            texts.append((text.get_text(), text.get_size(), text.get_window_extent(renderer)))
        draw(text, renderer)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Text, "draw", note)
        figure.draw_without_rendering()
    return texts


@pytest.mark.slow
def test_it_is_legible_on_a_phone_and_a_laptop_and_exports(folder, browser, monkeypatch, tmp_path):
    smallest_share, as_png = {}, Figure._repr_png_

    def measure(figure):
        png, texts = as_png(figure), drawn_texts(figure)
        frame = figure.bbox.padded(1)
        assert [
            x for x, _, box in texts if not all(frame.contains(*p) for p in box.corners())
        ] == []
        points = min(size for _, size, _ in texts)
        smallest_share[base64.b64encode(png).decode()] = points / 72 / figure.get_figwidth()
        return png

    monkeypatch.setattr(Figure, "_repr_png_", measure)
    report = gc.write_report(folder, export=tmp_path)
    for width_px in (390, 1366):
        page = browser.new_page(viewport={"width": width_px, "height": 800})
        page.goto(report.as_uri())
        page.screenshot(path=tmp_path / f"{width_px}.png", full_page=True)
        assert page.evaluate("document.documentElement.scrollWidth") <= width_px
        cut = "all => all.filter(x => x.scrollWidth > x.clientWidth + 1).map(x => x.innerText)"
        assert page.locator(".table, th, td").evaluate_all(cut) == []
        images = page.locator("img").evaluate_all("all => all.map(x => [x.currentSrc, x.width])")
        for source, image_px in images:
            assert smallest_share[source.partition(",")[2]] * image_px >= 9
        tables = page.locator("table").count()
        page.close()

    pdfs = [path.read_bytes() for path in tmp_path.glob("*.pdf")]
    assert len(pdfs) == len(images)
    assert all(pdf.startswith(b"%PDF") and b"/Type3" not in pdf for pdf in pdfs)
    # The last table lists the settings.
    assert len(list(tmp_path.glob("*.csv"))) == len(list(tmp_path.glob("*.tex"))) == tables - 1
