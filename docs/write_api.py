"""Writes the API pages, docs/reference/api-*.md, from the docstrings.

Run `python docs/write_api.py` after changing a public docstring. The pages give their own order:
the text under each `### name` heading is replaced, and everything else is kept. To list a new
public name, add its heading to a page and run this script.
"""

import inspect
import re
from functools import cached_property
from pathlib import Path
from pkgutil import resolve_name

PAGES = sorted((Path(__file__).parent / "reference").glob("api-*.md"))
# The methods of cases, designs and built-in rules serve the market, and are no public interface.
DATA_MODULES = r"\.(cases|iso\.design|settlement\.design)\b"
BUILT_IN_RULES = ("Pricing", "Uplift", "Settlement")
FRAMEWORK_METHOD = r"(model|framework|Mesa) calls (this|it)"
SECTION = r"(?m)^(Args|Attributes|Returns|Raises|Examples?):\n((?: .*\n?|\n)+)"


def one_line(text):
    return " ".join(text.split())


def parse(value):
    """Split a Google-style docstring into its prose and its sections by title."""
    text = inspect.getdoc(value)
    return one_line(re.sub(SECTION, "", text)), dict(re.findall(SECTION, text))


def entries(section):
    """Give the name and the text of each entry in a section."""
    found = re.findall(r"(?m)^    (\**\w+): (.*(?:\n     .*)*)", section)
    return [(name, one_line(text)) for name, text in found]


def members(value):
    """Yield the name and the object of each documented method and property that users call."""
    if not inspect.isclass(value) or value.__name__ in BUILT_IN_RULES:
        return
    if re.search(DATA_MODULES, value.__module__):
        return
    for name, member in vars(value).items():
        is_member = inspect.isfunction(member) or isinstance(member, property | cached_property)
        text = one_line(member.__doc__ or "") if is_member and name[0] != "_" else ""
        if text and not re.search(FRAMEWORK_METHOD, text):
            yield name, member


def describe_member(name, member):
    prose, sections = parse(member)
    if inspect.isfunction(member):
        name += f"({', '.join(list(inspect.signature(member).parameters)[1:])})"
    yield f"- `{name}`: {prose}"
    yield from (f"    - `{arg}`: {text}" for arg, text in entries(sections.get("Args", "")))


def describe(name, first_with):
    """Give a name's Markdown. `first_with` has the name under which each argument was explained."""
    value = resolve_name(f"gateclosure.{name}")
    prose, sections = parse(value)
    arguments, repeated = [], {}
    for entry in entries(sections.get("Args", "")):
        # A long explanation is printed once on a page.
        if len(entry[1].split()) > 4 and first_with.setdefault(entry, name) != name:
            repeated.setdefault(first_with[entry], []).append(f"`{entry[0]}`")
        else:
            arguments.append(f"- `{entry[0]}`: {entry[1]}")
    for other, args in repeated.items():
        arguments.append(f"- {', '.join(args)}: see [{other}](#{other.lower().replace('.', '')}).")
    has = [f"- `{field}`: {text}" for field, text in entries(sections.get("Attributes", ""))]
    has += [line for member in members(value) for line in describe_member(*member)]
    returns = "Returns" in sections and f"Returns: {one_line(sections['Returns'])}"
    parts = [prose, "\n".join(arguments), arguments and has and "Members:", "\n".join(has), returns]
    return "\n\n".join(filter(None, parts))


def rewritten(text):
    """Give a page's text, with each name's part made from its docstring."""
    first_with = {}
    text = re.sub(
        r"(?ms)^### ([\w.]+)\n.*?(?=^##|\Z)",
        lambda found: f"### {found[1]}\n\n{describe(found[1], first_with)}\n\n",
        text,
    )
    return text.rstrip() + "\n"


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(rewritten(page.read_text("utf-8")), "utf-8")
