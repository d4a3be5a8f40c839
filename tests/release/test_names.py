"""Every name that the manual of the last release shows is still there."""

import pytest
from names import PARTS, departures, recorded


@pytest.mark.parametrize("part", PARTS)
def test_no_released_name_is_gone(part, undrawn):
    assert departures(recorded("0.2.0", part), PARTS[part]()) == []


@pytest.mark.parametrize(
    ("new", "found"),
    [
        ({"f": {"a": 1.0, "b": {"required": False}}, "g": 1}, []),
        ({"f": {"b": 1.0}}, ["/f/a is gone"]),
        ({"f": {"a": 1.01}}, ["/f/a was 1.0, and is 1.01"]),
        ({"f": {"a": 1.0, "b": {"required": True}}}, ["/f/b is new, and required"]),
    ],
)
def test_only_additions_pass(new, found):
    assert departures({"f": {"a": 1.0}}, new) == found
