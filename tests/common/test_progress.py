"""Long work shows its time left to someone who is watching, and to nobody else."""

import io
import re
import sys

import pytest

import gateclosure as gc
from gateclosure.common import progress

CASE = gc.Case(
    thermal_units=[gc.ThermalUnit(name="gas", max_mw=100, energy_usd_per_mwh=20)],
    loads=[gc.Load(name="town", forecast_mw=[50] * 48)],
)
DESIGN = gc.Design(
    stages=[
        gc.Stage(name="day-ahead", gate_h=-12, delay_h=12),
        gc.Stage(name="real-time", real_time=True),
    ]
)
DAYS = ["settled 2020-01-01", "settled 2020-01-02"]


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.mark.parametrize("stream", [Terminal, io.StringIO])
@pytest.mark.parametrize(
    ("work", "count", "lines"),
    [
        # A day has a day-ahead gate and 24 in real time.
        (
            lambda **given: gc.simulate(CASE, DESIGN, days=2, **given),
            "50 gates",
            [f"{DAYS[0]}, day 1 of 2", f"{DAYS[1]}, day 2 of 2"],
        ),
        (
            lambda **given: gc.compare_rules(CASE, DESIGN, rules={"a": {}, "b": {}}, **given),
            "25 gates",
            [f"{DAYS[0]} for {label}" for label in "ab"],
        ),
        (
            lambda **given: gc.sweep(CASE, DESIGN, axes={"seed": [1, 2]}, workers=1, **given),
            "2 runs",
            ["run 1 of 2", "run 2 of 2"],
        ),
    ],
)
def test_only_a_terminal_gets_a_bar_and_the_callback_gets_its_lines(
    monkeypatch, stream, work, count, lines
):
    monkeypatch.setattr(sys, "stderr", shown := stream())
    heard = []
    work(progress=heard.append)
    assert heard == lines
    assert f"0 of {count}" in shown.getvalue() if stream is Terminal else not shown.getvalue()


def test_a_notebook_shows_the_time_left_once_work_is_slow(monkeypatch):
    now_s = 0.0
    monkeypatch.setattr("tqdm.std.time", lambda: now_s)
    monkeypatch.setattr(sys, "stderr", shown := Notebook())
    with progress.ProgressBar(10, "runs", None) as meter:
        now_s = 1.0
        meter.update()
        assert shown.getvalue() == ""
        now_s = 30.0
        meter.update()
    # Two runs took 30 s, so the other eight will take two minutes.
    assert re.search("2 of 10 runs .* 00:30 gone, 02:00 left", shown.getvalue())
