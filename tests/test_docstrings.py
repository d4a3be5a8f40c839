"""Every public parameter is explained where the API reference finds it."""

import inspect
import re
import runpy
from pathlib import Path

import mesa
import pytest

import gateclosure as gc
from gateclosure import testing
from gateclosure.agents.environment import MarketEnv

ROOT = Path(__file__).parent.parent
PUBLIC = {
    **{name: getattr(gc, name) for name in gc.__all__ if not inspect.ismodule(getattr(gc, name))},
    **{f"plot.{name}": getattr(gc.plot, name) for name in gc.plot.__all__},
    **{
        f"testing.{name}": function
        for name, function in inspect.getmembers(testing, inspect.isfunction)
        if function.__module__ == testing.__name__ and name[0] != "_"
    },
    "agents.environment.MarketEnv": MarketEnv,
}
API = runpy.run_path(ROOT / "docs" / "write_api.py")


def entries(value, section):
    """By name, the text of each entry in a section of a Google-style docstring."""
    _, sections = API["parse"](value)
    return {name.lstrip("*"): text for name, text in API["entries"](sections.get(section, ""))}


def faults(value):
    parameters = inspect.signature(value).parameters
    parameters = {name: x for name, x in parameters.items() if name != "self" and name[0] != "_"}
    explained = entries(value, "Args")
    # What a user is given, and never builds, explains its fields as attributes.
    given = {} if explained else entries(value, "Attributes")
    yield from (f"{name} is no parameter" for name in explained.keys() - parameters.keys())
    for name, parameter in parameters.items():
        if name in given:
            continue
        if name not in explained:
            yield f"{name} is not explained"
        elif parameter.default is not parameter.empty:
            text = explained[name]
            if not re.search(r"[Dd]efault", text):
                yield f"{name} has no default stated"
            stated = re.search(r"Default:? (-?[\d,]*\.?\d+)(?=\.?$|\. )", text)
            if stated and float(stated[1].replace(",", "")) != parameter.default:
                yield f"{name} defaults to {parameter.default}, not {stated[1]}"


def test_each_kind_of_fault_is_found():
    def example(forgotten, vague=1, wrong=1000, right=0.5):
        pass

    example.__doc__ = (
        "Does.\n\nArgs:\n    vague: In MW.\n    wrong: In MW.\n        Default 2,000.\n"
        "    right: Default 0.5.\n    gone: Was."
    )
    assert [text.split()[0] for text in faults(example)] == ["gone", "forgotten", "vague", "wrong"]


def is_built_by_users(value):
    made_for_them = (Exception, mesa.Agent, gc.Results)
    return not inspect.isclass(value) or not (
        issubclass(value, made_for_them) or getattr(value, "_is_protocol", False)
    )


def methods(value):
    """Those that the reference shows, unless all they take is one argument, such as a view."""
    if not inspect.isclass(value) or re.search(r"\.(cases|iso\.design)\.", value.__module__):
        return
    for name, method in inspect.getmembers(value, inspect.isfunction):
        if name[0] != "_" and method.__doc__ and method.__module__.startswith("gateclosure"):
            taken = list(inspect.signature(method).parameters.values())[1:]
            if len(taken) > 1 or any(x.default is not x.empty for x in taken):
                yield name, method


@pytest.mark.parametrize("name", PUBLIC)
def test_every_parameter_is_explained_with_its_true_default(name):
    value = PUBLIC[name]
    # A dataclass without a docstring is given its signature as one.
    assert value.__doc__ and not value.__doc__.startswith(f"{value.__name__}(")
    found = list(faults(value)) if is_built_by_users(value) else []
    found += [f"{own}: {fault}" for own, method in methods(value) for fault in faults(method)]
    assert found == []


def test_the_reference_lists_every_public_name_once():
    pages = "".join(path.read_text("utf-8") for path in API["PAGES"])
    assert sorted(re.findall("^### (.*)", pages, re.MULTILINE)) == sorted(PUBLIC)


@pytest.mark.parametrize("page", API["PAGES"], ids=lambda page: page.name)
def test_the_reference_is_current(page):
    text = page.read_text("utf-8")
    assert text == API["rewritten"](text), "run: python docs/write_api.py"


def test_the_reference_explains_every_argument_or_links_to_a_name_that_does():
    pages = "".join(path.read_text("utf-8") for path in API["PAGES"])
    parts = dict(re.findall(r"(?ms)^### (\S+)\n(.*?)(?=^#|\Z)", pages))
    for name, value in PUBLIC.items():
        linked = "".join(parts[other] for other in re.findall(r"see \[(\S+)\]", parts[name]))
        for argument, text in entries(value, "Args").items():
            assert f"{argument}`" in parts[name]
            assert f"{argument}`: {text}" in parts[name] + linked
