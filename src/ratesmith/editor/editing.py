"""One sitting at the editor: the result, its config, and the edits so far."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ratesmith.config import Config
from ratesmith.config.premium import Premium
from ratesmith.editor.config_file import ConfigFile
from ratesmith.editor.edits import RENEWAL_KEYS, Edit, History, edited
from ratesmith.editor.effects import Effects
from ratesmith.editor.pricing import Pricer
from ratesmith.editor.tools import use_tool
from ratesmith.editor.views import FactorView, contents, pair_view
from ratesmith.errors import ConfigError
from ratesmith.publish.export.manifest import MANIFEST
from ratesmith.publish.wording import printable
from ratesmith.store.folder import LIVE, FolderVersion, read_tariff
from ratesmith.study.api.amending import Parent, check_apart

PREMIUM_KEYS = (
    "selected_change",
    "claims_handling",
    "reinsurance",
    "fixed_expense",
    "variable_expense",
    "profit",
    "minimum",
    *RENEWAL_KEYS,
)
Amend = Callable[[Path, Config], str]
"""Amends a version from a saved config, and says what became of it."""


def _one_line(text: str) -> str:
    return " ".join(printable(text).split())


class Editor:
    """Every change is priced before it is kept, and is in the journal before the page hears of it."""

    def __init__(
        self, folder: Path, config: Path, live: Path | None = None, amend: Amend | None = None
    ) -> None:
        """A `config` that is not there is made on saving. By default it amends into a new folder."""
        manifest = FolderVersion(folder).manifest
        if f"{LIVE}/{MANIFEST}" in manifest["checksums"]:
            live = live or folder / LIVE
        self.folder, self._live, self._amend = folder, live, amend
        self.file = ConfigFile.read(config, read_tariff(folder)[1])
        # Edits are of one result, and another may be edited with the same config.
        self._journal = config.with_name(f".{config.name}.{manifest['checksums']['tariff.csv'][:12]}.edits")
        self.lock_file = self._journal.with_suffix(".lock")
        self.revision = 0
        self.pricer = Pricer(Parent.open(folder, self.file.stored, live, None, None))
        self._effects, self._views = Effects(self.pricer), dict[tuple[str, str], FactorView]()
        try:
            self._move_to(History.read(self._journal))
        except ConfigError as error:
            if not self._journal.exists():
                raise
            raise ConfigError(
                f"{error}\nThat is with the unsaved edits in {self._journal}. Move it away to drop them."
            ) from None

    def _move_to(self, history: History, file: ConfigFile | None = None) -> None:
        file = file or self.file
        outcome = self.pricer.outcome(edited(file.config, history.done))
        rates = self._effects.rates(outcome.price)
        effects = self._effects.of(outcome, rates)
        history.write(self._journal)
        self.file = file
        self.history = history
        self.outcome = outcome
        self._rates = rates
        self.effects = effects
        self.revision += 1

    def _view(self, model: str, factor: str) -> FactorView:
        if (model, factor) not in self._views:
            self._views[model, factor] = FactorView.of(self.pricer, model, factor)
        return self._views[model, factor]

    def _suggested_folder(self) -> str:
        stem = f"{self.folder.resolve().name}-amended"
        names = (stem if number == 1 else f"{stem}-{number}" for number in range(1, 1000))
        return next((name for name in names if not self.folder.resolve().with_name(name).exists()), stem)

    def state(self) -> dict[str, Any]:
        """All that the page shows, but for the table in view."""
        config, history = self.outcome.config, self.history
        settings = (config.premium or Premium()).model_dump()
        settings |= settings["renewal"] or dict.fromkeys(RENEWAL_KEYS)
        return {
            "name": config.name,
            "unit": config.exposure_in_words,
            "file": self.file.path.name,
            "revision": self.revision,
            "contents": contents(self.pricer.fitted),
            "overridden": sorted({(override.model, override.factor) for override in config.tariff.overrides}),
            "premium": {key: settings[key] for key in PREMIUM_KEYS} if config.has_costs else None,
            "edits": [
                {"title": edit.title, "reason": edit.reason, "author": edit.author} for edit in history.done
            ],
            "can_redo": history.standing < len(history.edits),
            "has_live": self.pricer.live is not None,
            "is_saved": self.file.content is not None and not history.done,
            "out": None if self._amend else self._suggested_folder(),
            "effects": self.effects,
        }

    def require_table(self, model: str, factors: Sequence[str]) -> None:
        """Refuse the name of a table that the price lacks."""
        if len(factors) == 1:
            self._view(model, factors[0])
        else:
            pair_view(self.outcome.price, model, list(factors))

    def view(self, model: str, factors: Sequence[str]) -> dict[str, Any]:
        if len(factors) == 1:
            return self._view(model, factors[0]).shown(self.outcome.price, self._rates)
        return pair_view(self.outcome.price, model, list(factors))

    def use(
        self, tool: str, model: str, factor: str, levels: Sequence[int], amount: float, author: str = ""
    ) -> None:
        view, overrides = self._view(model, factor), self.outcome.config.tariff.overrides
        edit = use_tool(tool, view, view.relativities(self.outcome.price), levels, amount, overrides)
        self._move_to(self.history.then(replace(edit, author=_one_line(author))))

    def set_premium(self, key: str, value: float | str | None, author: str = "") -> None:
        if key not in PREMIUM_KEYS:
            raise ConfigError(
                f"The editor cannot set premium.{key}. Change it in the config, and reload that."
            )
        title = f"premium.{key} {'removed' if value is None else f'set to {value}'}"
        self._move_to(self.history.then(Edit(title, premium={key: value}, author=_one_line(author))))

    def step(self, steps: int) -> None:
        """Redo, or with a negative number undo."""
        self._move_to(self.history.stepped(steps))

    def sign(self, number: int, reason: str, author: str) -> None:
        """Give the reason and the author of one edit, counted from 0. No price changes."""
        edits = list(self.history.edits)
        if not 0 <= number < self.history.standing:
            raise ConfigError("There is no such edit. Reload the page.")
        edits[number] = replace(edits[number], reason=_one_line(reason), author=_one_line(author))
        (history := replace(self.history, edits=edits)).write(self._journal)
        self.history = history

    def reload(self) -> None:
        """Read the config again, and put the unsaved edits on top of it."""
        self._move_to(self.history, ConfigFile.read(self.file.path, self.file.stored))

    def save(self) -> str:
        if unsigned := [edit.title for edit in self.history.done if not (edit.reason and edit.author)]:
            raise ConfigError(f"Each edit needs a reason and an author. Give them for: {unsigned[0]}.")
        self._move_to(History(), self.file.saved(self.history.done))
        return f"Saved to {self.file.path.name}."

    def amend(self, name: str) -> str:
        """Amend from the saved config: into a version, or a new folder of this `name` by the parent."""
        if self.history.done or self.file.content is None:
            raise ConfigError("An amendment is made from the saved config. Save first.")
        self.file.require_unchanged()
        if self._amend:
            return self._amend(self.file.path, self.file.config)
        if not name or name != Path(name).name or name.startswith(".") or not name.isprintable():
            raise ConfigError("Give the new folder a plain name, with no slash and no leading dot.")
        if (out := self.folder.resolve().with_name(name)).exists():
            raise ConfigError(f"{name} is there already, and was left as it is. Give another name.")
        check_apart(self.folder, out, self._live)
        Parent.open(self.folder, self.file.config, self._live, None, None).amended(self.file.config, out)
        return f"Amended into {out}. Start with its report.html."
