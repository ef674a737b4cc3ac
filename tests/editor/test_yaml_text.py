"""A config keeps its comments and layout, whichever way it was written."""

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from ratesmith.editor.yaml_text import append, put, remove

LAYOUTS = [
    "a: 1 # one\n",
    "tariff: # one\nb: 2\n",
    "tariff: {} # one\n",
    "tariff: {x: 1,} # one\nb: 2\n",
    "tariff:\n    x: 1 # one\n\n# two\nb: 2\n",
    "tariff:\n  overrides: [] # one\n  x: 1\n",
    "tariff:\n  overrides: # one\n  x: 1\n",
    "tariff:\n  overrides: [{a: 1}, {a: 2}] # one\n",
    "tariff: {overrides: [{a: 1}]} # one\n",
    "tariff:\n  overrides:\n  - a: 1\n    b: |\n      x - y\n  # one\n  - {a: 2}\nb: 2 # two\n",
    "tariff:\n  overrides:\n    # one\n    - a: 1\n      b: [1, 2]\n\n  x: 1\n",
    '{"tariff": {"x": 1}, "b": 2} # one\n',
]
KEYS = ["tariff", "overrides"]


def listed(text):
    return (yaml.safe_load(text).get("tariff") or {}).get("overrides") or []


@pytest.mark.parametrize("text", LAYOUTS)
@given(
    st.lists(
        st.fixed_dictionaries({"level": st.text(st.characters(categories="LNPSZ"), max_size=9)}),
        min_size=1,
        max_size=3,
    )
)
def test_items_are_added_and_taken_away_and_nothing_else_changes(text, items):
    items = [{"level": " ".join(item["level"].split())} for item in items]
    added = append(text, KEYS, items)
    assert listed(added) == listed(text) + items
    assert listed(remove(added, KEYS, [0])) == listed(added)[1:]
    emptied = remove(added, KEYS, range(len(listed(added))))
    assert not listed(emptied) and yaml.safe_load(emptied).get("b") == yaml.safe_load(text).get("b")
    assert all(
        each.count(comment) >= text.count(comment)
        for comment in ("# one", "# two")
        for each in (added, emptied)
    )


@pytest.mark.parametrize("text", LAYOUTS)
def test_a_value_is_put_at_any_depth(text):
    once = put(text, ["tariff", "renewal", "cap"], 0.1)
    assert yaml.safe_load(once)["tariff"]["renewal"] == {"cap": 0.1} and listed(once) == listed(text)
    assert put(once, ["tariff", "renewal", "cap"], 0.2) == once.replace("0.1", "0.2")
    assert yaml.safe_load(put(once, ["tariff", "renewal"], None))["tariff"]["renewal"] is None
