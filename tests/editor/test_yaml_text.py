"""A config keeps its comments and layout, whichever way it was written."""

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from ratesmith.config import load_config
from ratesmith.editor.config_file import ConfigFile
from ratesmith.editor.edits import Edit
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
    "# Île 😀\n---\ntariff:\n  overrides:\n    - {a: é} # one\n    - # two - x\n      a: 2\n",
    "tariff:\n  overrides:\n    - a: 1 # one\n      # two\n      b: >\n        x\n\nb: 2\n",
    "tariff:\n  overrides: [\n    {a: 1}, # one\n    # two\n    {a: 2},\n  ]\n",
    "tariff: {overrides: [{a: 1, # one\n  b: 2}, {a: 2}]} # two\n",
    "tariff:\n  overrides: [ # one\n  ]\n",
]
KEYS = ["tariff", "overrides"]


def listed(text):
    return (yaml.safe_load(text).get("tariff") or {}).get("overrides") or []


@pytest.mark.parametrize("text", LAYOUTS)
@settings(max_examples=5)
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


@pytest.mark.parametrize(
    "block",
    [
        "  renewal: # one\n    cap: 0.1 # two\n    # three\n    collar: 0.2\n",
        "  renewal: {cap: 0.1, # one\n    # two\n    collar: 0.2} # three\n",
    ],
)
def test_a_block_that_is_replaced_leaves_its_comments(block):
    text = put(f"premium:\n{block}  x: 1\n", ["premium", "renewal"], None)
    assert yaml.safe_load(text) == {"premium": {"renewal": None, "x": 1}}
    assert all(comment in text for comment in ("# one", "cap: 0.1", "# two", "0.2", "# three"))


def test_comments_in_brackets_stay_beside_their_items():
    text = "tariff: {overrides: [\n    {a: 1}, # one\n    {a: 2}]} # two\n"
    assert remove(append(text, KEYS, [{"a": 3}]), KEYS, [0]) == (
        "tariff: {overrides: [\n    # {a: 1}, # one\n    {a: 2}, # two\n    {a: 3}]}\n"
    )


BEFORE = """\
# The committee's config.
---
columns: {exposure: years, claim_count: claims, incurred: cost}
factors:
    area: {type: categorical,  base: 01}
    age:
        type: numeric
        bands: [25, # young drivers
                60]
tariff:
    overrides:
        # Agreed in March.
        - factor: area
          level: NO  # Norway
          fix: 1.10
          reason: "Île de Ré"
          author: A
        - {factor: area, level: 1.10, fix: 2, reason: r, author: A}
        # Until the reform.
        - {factor: area, level: 2019-01, fix: 1.50, reason: 'r', author: A}  # B agrees
          # and so does C

# Keep it quick.
tuning: {trials: 0}
"""
AFTER = """\
tariff:
    overrides:
        # Agreed in March.
        # - factor: area
        #   level: NO  # Norway
        #   fix: 1.10
        #   reason: "Île de Ré"
        #   author: A
        # Until the reform.
        - {factor: area, level: 2019-01, fix: 1.50, reason: 'r', author: A}  # B agrees
          # and so does C
        - {factor: area, level: 'NO', fix: 1.2, reason: Dearer, author: D}
        - {factor: area, level: '1.10', fix: 1.2, reason: Dearer, author: D}

# Keep it quick.
tuning: {trials: 0}
"""


@pytest.mark.parametrize(("encoding", "ending"), [("utf-8", "\n"), ("utf-8-sig", "\r\n")])
def test_a_save_keeps_every_comment_beside_its_entry_and_the_rest_as_it_was_typed(tmp_path, encoding, ending):
    path = tmp_path / "motor.yml"
    path.write_text(BEFORE, encoding, newline=ending)
    fixes = [{"factor": "area", "level": level, "fix": 1.2} for level in ("NO", "1.10")]
    ConfigFile.read(path, load_config(path)).saved([Edit("Fix", adds=fixes, reason="Dearer", author="D")])
    expected = BEFORE[: BEFORE.index("tariff:")] + AFTER
    assert path.read_bytes() == expected.replace("\n", ending).encode(encoding)
