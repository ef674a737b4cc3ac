"""The editor's tools, its saving, and its server."""

import numpy as np
import polars as pl
import pytest

import ratesmith
from ratesmith.editor.server import MOST_BYTES, make_app
from ratesmith.errors import ConfigError
from ratesmith.publish.export.manifest import verify_checksums

pytestmark = pytest.mark.slow
PRICE, AGES = "pure_premium", list(range(6))


def edited(editor, model=PRICE, factor="age"):
    return editor.view(model, [factor])["edited"]


def sign_and_save(editor, reason="Minute 4: agreed # by all"):
    for number in range(editor.history.standing):
        editor.sign(number, reason, "pricing")
    editor.save()


def test_each_tool_does_what_it_says(here):
    editor, model = here.editor("live"), "fire_pure_premium"
    fitted, exposure = edited(editor, model).copy(), editor.view(model, ["age"])["exposure"]

    def after(tool, levels, amount=0):
        editor.use(tool, model, "age", levels, amount)
        found = edited(editor, model)
        editor.step(-1)
        return found

    assert after("set", [0], 1.25)[:2] == pytest.approx([1.25, fitted[1]])
    assert after("step", [3, 4], 0.1)[:6] == pytest.approx(fitted[:6] * [1, 1, 1, 1.1, 1.1, 1], rel=1e-4)
    assert after("step", [2], 0.25)[:6] == pytest.approx(
        np.where(np.arange(6) == 2, 1, fitted[:6] / 1.25), rel=1e-4
    )
    assert after("average", [3, 4])[3:5] == pytest.approx(
        [np.average(fitted[3:5], weights=exposure[3:5])] * 2, rel=1e-4
    )
    assert (np.diff(after("rising", AGES)[:6]) > -1e-4).all()
    bends = [(np.diff(np.log(each[:6]), 2) ** 2).sum() for each in (fitted, after("smooth", AGES))]
    assert bends[1] < bends[0] / 2
    live = editor.view(model, ["age"])["live"][0]
    assert live < after("limit", AGES, 0.1)[0] < 1.15 * live < fitted[0]
    assert edited(editor, model) == pytest.approx(fitted, rel=1e-12)
    editor.step(1)
    assert after("restore", AGES) == pytest.approx(fitted, rel=1e-12)


@pytest.mark.parametrize(
    ("tool", "factor", "levels", "amount", "fault"),
    [
        ("set", "age", [0], -1, "above 0"),
        ("set", "age", [99], 1, "Select one or more"),
        ("smooth", "use", [0, 1, 2], 0, "has no order"),
        ("limit", "age", [0], 0.1, "no live tariff"),
        ("restore", "age", [0], 0, "no override"),
        ("step", "age", [0], 0, "changes nothing"),
        ("set", "height", [0], 1, "does not rate on 'height'"),
    ],
)
def test_an_edit_that_cannot_be_made_changes_nothing(here, tool, factor, levels, amount, fault):
    editor = here.editor()
    with pytest.raises(ConfigError, match=fault):
        editor.use(tool, PRICE, factor, levels, amount)
    assert not editor.state()["edits"]


def test_the_amended_price_is_the_one_that_was_shown_and_the_config_keeps_its_layout(here):
    editor, before = here.editor(), here.config.read_text()
    editor.use("step", PRICE, "age", [0], -0.3)
    editor.use("set", "theft_frequency", "town", [3, 4, 5], 1.4)
    editor.set_premium("collar", 0.2)
    editor.set_premium("selected_change", 0.05)
    shown, paid = editor.effects, editor.outcome.paid
    with pytest.raises(ConfigError, match="needs a reason and an author"):
        editor.save()
    sign_and_save(editor)
    editor.amend("agreed")

    rated = ratesmith.score(here.folder / "agreed", here.rows)["renewal_premium"]
    np.testing.assert_allclose(rated, paid, rtol=1e-12)
    was = ratesmith.score(here.folder / "fit", here.rows)["renewal_premium"]
    young = (here.rows["age"] < 25).to_numpy()
    change = {mover["level"]: mover["change"] for mover in shown["from_opened"]["movers"]}["<25"]
    assert change == pytest.approx(rated.filter(young).sum() / was.filter(young).sum() - 1, abs=1e-6)
    assert shown["premium"]["selected"] == pytest.approx(0.05) and shown["given_up"] > 0
    assert not verify_checksums(here.folder / "fit")
    lost = [line for line in before.splitlines() if line not in here.config.read_text().splitlines()]
    assert lost == ["  selected_change: 0.03", "  renewal: {cap: 0.3}"]
    assert "pricing: premium.collar set to 0.2. Minute 4" in here.config.read_text()
    with pytest.raises(ConfigError, match="there already"):
        editor.amend("fit")


def test_next_months_run_applies_the_edits_or_says_that_they_no_longer_fit(here):
    editor = here.editor()
    editor.use("set", "fire_pure_premium", "age", [0], 1.3)
    sign_and_save(editor)
    tariff = ratesmith.fit(here.rows.head(6000), here.config).tables["tariff"]
    assert tariff.filter(model="fire_pure_premium", level="<25").filter(pl.col("factor_2").is_null())[
        "relativity"
    ].item() == pytest.approx(1.3)
    here.config.write_text(here.config.read_text().replace("base: 35", "base: 50"))
    with pytest.raises(ConfigError, match=r"agreed against the base level '\[35, 45\)', which is now"):
        ratesmith.fit(here.rows.head(6000), here.config)


def test_a_saved_override_can_be_restored(here):
    editor, before = here.editor(), here.config.read_text()
    here.config.write_bytes(before.replace("\n", "\r\n").encode())
    editor.reload()
    editor.use("set", PRICE, "use", [2], 1.5)
    sign_and_save(editor)
    editor.use("restore", PRICE, "use", [2], 0)
    sign_and_save(editor)
    assert not ratesmith.load_config(here.config).tariff.overrides and editor.effects["given_up"] == 0
    assert here.config.read_bytes().count(b"\n") == here.config.read_bytes().count(b"\r\n")


def test_a_live_selection_is_held_and_a_new_one_that_drift_would_block_is_shown(here):
    here.config.write_text(here.config.read_text() + "drift: {action: block}\n")
    editor = here.editor("fit")
    assert editor.effects["premium"]["selected"] == pytest.approx(0, abs=1e-7)
    assert not [check for check in editor.effects["failures"] if check["is_gate"]]
    editor.set_premium("selected_change", 0.2)
    assert editor.effects["premium"]["selected"] == pytest.approx(0.2)
    assert [check["title"] for check in editor.effects["failures"] if check["is_gate"]] == ["Drift (all)"]


def test_a_gate_that_would_fail_is_shown(here):
    editor = here.editor()
    editor.use("set", "fire_pure_premium", "years", [2], 1.5)
    editor.set_premium("minimum", 50_000)
    gates = [check["title"] for check in editor.effects["failures"] if check["is_gate"]]
    assert gates == ["Monotone (fire pure_premium)", "Selected total (premium)"]
    with pytest.raises(ConfigError, match="nothing for claims"):
        editor.set_premium("profit", 0.8)


def test_unsaved_work_outlives_the_editor_and_a_changed_config_is_not_overwritten(here):
    first = here.editor()
    first.use("set", PRICE, "age", [0], 1.3)
    first.use("set", PRICE, "age", [1], 1.2)
    first.step(-1)
    editor = here.editor()
    assert edited(editor)[0] == pytest.approx(1.3) and editor.state()["can_redo"]
    here.config.write_text(
        theirs := here.config.read_text().replace("fixed_expense: 20", "fixed_expense: 25")
    )
    with pytest.raises(ConfigError, match="changed on disk"):
        sign_and_save(editor)
    assert here.config.read_text() == theirs
    editor.reload()
    editor.save()
    saved = ratesmith.load_config(here.config)
    assert (saved.premium.fixed_expense, saved.tariff.overrides[0].fix) == (
        25,
        1.3,
    ) and not here.editor().state()["edits"]


def test_the_server_answers_only_its_own_page(here):
    client, own = make_app(here.editor(), "secret", 8123).test_client(), "http://127.0.0.1:8123"

    def status(path="/secret/view", base_url=own, **request):
        reply = client.post(
            path, base_url=base_url, **({"json": {}} if "data" not in request else {}) | request
        )
        assert reply.status_code == 200 or reply.json["error"].endswith(".")
        return reply.status_code

    assert (
        status()
        == status(headers={"Origin": own})
        == client.get("/?token=secret", base_url=own).status_code
        == 200
    )
    assert {
        client.get(path, base_url=own).status_code for path in ("/", "/?token=wrong", "/wrong/main.js")
    } == {403}
    assert status("/wrong/view") == status(base_url="http://other.example:8123") == 403
    assert status(headers={"Origin": "http://127.0.0.1:9"}) == 403
    assert status(data="{}", content_type="text/plain") == 415
    assert status(data=" " * (MOST_BYTES + 1), content_type="application/json") == 413
    assert status(data="{", content_type="application/json") == status(json={"levels": "all"}) == 400
    assert status(json={"model": "height", "factors": ["age"]}) == 400
    assert (status("/secret/undo", json={"revision": 0}), status("/secret/erase")) == (409, 404)
    assert client.get("/secret/..%2Fserver.py", base_url=own).status_code == 404

    def longest(value):
        inner = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
        return max([len(inner), *map(longest, inner)])

    assert (
        longest(client.post("/secret/view", base_url=own, json={"model": PRICE, "factors": ["town"]}).json)
        == 32
    )
