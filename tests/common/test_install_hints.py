"""A message about a missing extra gives a command that works with no index entry for us."""

import shlex
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from gateclosure.common.errors import GateclosureError, import_extra

PROJECT = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text("utf-8"))


@pytest.mark.parametrize("extra", ["dask", "excel", "matpower", "pypsa", "rl", "view"])
def test_the_hint_installs_the_extras_own_requirements_for_this_python(extra, monkeypatch):
    monkeypatch.setattr(sys, "executable", "/my work/python")
    with pytest.raises(GateclosureError, match="this needs absent") as raised:
        import_extra("absent.module", extra)
    words = shlex.split(str(raised.value).partition("install it with: ")[2])
    assert words[:4] == ["/my work/python", "-m", "pip", "install"]
    wanted = PROJECT["project"]["optional-dependencies"][extra]
    # Versions are those recorded at installation, which an editable install may have outlived.
    assert {Requirement(x).name for x in words[4:]} == {Requirement(x).name for x in wanted}
