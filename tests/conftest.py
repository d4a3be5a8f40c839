"""Fixtures that the tests of several layers share."""

import pytest


@pytest.fixture
def undrawn(monkeypatch):
    """A report's figures are made but not drawn, which is most of its time."""
    figure = "gateclosure.experiments.reports.figure_style.Figure"
    monkeypatch.setattr(f"{figure}._repr_png_", lambda _: b"")
