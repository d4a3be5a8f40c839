"""The README's example runs, and the manual's links lead somewhere."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


def test_the_example_reproduces_the_base_case():
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)
    names = {}
    exec(code, names)
    # The example's policy corrects in hour 4, so the independent model's revenues apply.
    energy_usd = names["results"].pay()["energy"]["multi"]
    assert [energy_usd["PV1"], energy_usd["PV2"]] == pytest.approx([41_176, 39_894], abs=0.5)


def test_every_link_has_a_target():
    missing = [
        (page.name, target)
        for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
        for target in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text("utf-8"))
        if not (page.parent / target).exists()
    ]
    assert missing == []
