"""A user's code can name every type that it meets."""

import inspect
from contextlib import suppress
from dataclasses import is_dataclass
from typing import get_args, get_origin, get_type_hints

import gateclosure as gc
from gateclosure import testing

# Only the framework calls these.
OWN_USE = {"open_gate", "take_submissions", "view", "outages", "support"}
OWN_USE |= {"submit_to_gate", "close_gate", "receive_pay", "learn_from_day"}


def ours(hint):
    kind = get_origin(hint) or hint
    if isinstance(kind, type) and kind.__module__.startswith("gateclosure"):
        yield kind
    for part in hint if isinstance(hint, list) else get_args(hint):
        yield from ours(part)


def hints(thing):
    # pandas' own stubs alone make a Series generic.
    with suppress(TypeError):
        return get_type_hints(thing)
    return {}


def met(thing):
    """Each public argument, field, property and method, with a hint of its own."""
    yield from hints(thing).items()
    for base in getattr(thing, "__mro__", ()):
        for name, member in vars(base).items() if list(ours(base)) else ():
            member = getattr(member, "fget", getattr(member, "func", member))
            if name == "__init__" and not (is_dataclass(base) or base.__name__.endswith("Agent")):
                name = "arguments"
            if inspect.isfunction(member):
                yield from ((name, hint) for hint in hints(member).values())


def test_every_type_in_a_public_signature_or_attribute_is_exported():
    public = [getattr(x, name) for x in (gc, gc.plot) for name in x.__all__]
    own = (x for x in vars(testing).values() if getattr(x, "__module__", "") == testing.__name__)
    public += [x for x in own if x.__name__[0] != "_"]
    # What draws a model takes its base too, and a figure is matplotlib's.
    known = {*public, gc.MarketModel.__base__, get_type_hints(gc.plot.pay)["return"]}
    found = {
        (thing.__name__, name, kind)
        for thing in filter(callable, public)
        for name, hint in met(thing)
        for kind in ours(hint)
        if not name.startswith("_") and name not in OWN_USE
    }
    assert ("ForecastView", "market", gc.MarketView) in found
    assert {each for each in found if each[-1] not in known} == set()
