"""How a draft settles a question: by a flag, by the data's only reading, at the terminal, or not at all."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from ratesmith.config.section import fold_name, nearest
from ratesmith.data.draft.page import Page
from ratesmith.data.draft.profile import Profile
from ratesmith.errors import ConfigError

Answer = list[str] | None  # empty for "none", and None while the question is open
Test = Callable[[Profile], bool]


@dataclass(frozen=True)
class Question:
    """What to set a `key` of the config to. An answer is in `choices` or `others`, or matches `pattern`.

    If it may have several parts, `several` tells the user how to write them.
    """

    key: str
    text: str
    choices: Sequence[str]
    others: Sequence[str] = ()
    pattern: str | None = None
    several: str = ""
    required: bool = False

    @property
    def name(self) -> str:
        return self.key.rpartition(".")[2]

    @property
    def flag(self) -> str:
        return "--" + self.name.replace("_", "-")

    def read(self, answer: str) -> list[str]:
        """The names in a flag's value or a typed answer, as the file spells them."""
        names = list(dict.fromkeys([*self.choices, *self.others]))
        spelled = {fold_name(name): name for name in names}
        if answer in names:
            return [answer]
        if fold_name(answer) == "none":
            if self.required:
                raise ConfigError(f"{self.flag} cannot be none. Give {self.text}.")
            return []
        parts = [part.strip() for part in (answer.split(",") if self.several else [answer])]
        for part in parts:
            if fold_name(part) not in spelled and not (self.pattern and re.fullmatch(self.pattern, part)):
                raise ConfigError(f"{self.flag} cannot be {part!r}. Give {self.text}. {nearest(part, names)}")
        return list(
            dict.fromkeys(part if part in names else spelled.get(fold_name(part), part) for part in parts)
        )


@dataclass(frozen=True)
class Role:
    """A job for a column. `plain` matches the whole of a name that says so, and `hint` part of a rival's.

    If several columns may share the job, `combine` gives the derived column that they make.
    """

    key: str
    text: str
    plain: str
    hint: str = ""
    several: str = ""
    combine: Callable[..., dict[str, object]] | None = None

    def names(self, column: Profile) -> bool:
        return column.named(f"^({self.plain})$")

    def only_reading(self, candidates: Sequence[Profile], borne_out: Test = lambda _: True) -> Answer:
        """The column with a plain name, if the data bear it out and bear out no rival."""
        rivals = [c for c in candidates if (self.names(c) or c.named(self.hint)) and borne_out(c)]
        if len(rivals) == 1 and self.names(rivals[0]):
            return [rivals[0].name]
        return None if candidates else []


class Draft:
    """A config in the making. `free` holds the columns of the policies that have no role yet."""

    def __init__(
        self,
        policies: Sequence[Profile],
        claims: Sequence[Profile],
        flags: Mapping[str, str],
        ask: Callable[[Question], Answer] | None,
    ) -> None:
        self.policies, self.claims, self.flags, self._ask = policies, claims, dict(flags), ask
        self.page, self.free = Page(), list(policies)
        self.open: list[Question] = []
        self.left_out: dict[str, str] = {}  # the columns that are no factors, with the reasons
        self.kinds: dict[str, list[str]] = {}  # by column, the kinds of claim that are all priced
        self.has_open_role = False
        self._names = {column.name.casefold() for column in (*policies, *claims)}

    def answer(self, question: Question, only_reading: Answer) -> Answer:
        """The flag's answer, or else the only reading, or else the terminal's. Each flag is used up."""
        if question.name in self.flags:
            return question.read(self.flags.pop(question.name))
        if only_reading or (only_reading is not None and not question.required):
            return only_reading
        answer = self._ask(question) if self._ask else None
        if answer is None:
            self.open.append(question)
        return answer

    def set(self, key: str, value: object, note: str = "", *, off: bool = False) -> None:
        section, _, name = key.rpartition(".")
        self.page.write(section, name, value, note, off=off)

    def leave_open(self, question: Question, choices: Sequence[object] | None = None) -> None:
        """Write a choice that the config will not load without."""
        note = f"FILL IN: {question.text}{'' if question.required else '. For none, delete this line'}"
        self.set(question.key, {"choose": list(choices or question.choices)}, note)

    def setting(self, question: Question, only_reading: Answer, role: Role | None = None) -> Answer:
        """Settle a question, and write it. Several columns are combined as their `role` says."""
        answer = self.answer(question, only_reading)
        if answer is None:
            self.leave_open(question)
        elif len(answer) > 1 and role and role.combine:
            self.set(question.key, self.derive(f"combined_{question.name}", role.combine(*answer)))
        elif answer:
            self.set(question.key, answer[0])
        return answer

    def take(self, answer: Answer, table: Sequence[Profile]) -> list[Profile]:
        """The columns that an answer gives a role to."""
        self.has_open_role |= answer is None
        taken = [column for name in answer or () for column in table if column.name == name]
        self.free = [column for column in self.free if column not in taken]
        return taken

    def column(
        self,
        role: Role,
        candidates: Sequence[Profile],
        borne_out: Test = lambda _: True,
        *,
        table: Sequence[Profile] | None = None,
        required: bool = False,
    ) -> Profile | None:
        """Settle a role, and give its first column. An answer may name any of `table`, or of the policies."""
        table = self.policies if table is None else table
        choices = sorted(candidates, key=lambda c: not c.named(role.hint))
        question = Question(role.key, role.text, names(choices), names(table), None, role.several, required)
        answer = self.setting(question, role.only_reading(candidates, borne_out), role)
        if answer is None and role.combine:
            note = f"to make {question.name} of two columns, name them here and choose this"
            self.set(f"derived.combined_{question.name}", role.combine("one", "other"), note, off=True)
        return next(iter(self.take(answer, table)), None)

    def is_open(self, role: Role) -> bool:
        return any(question.key == role.key for question in self.open)

    def derive(self, name: str, rule: dict[str, object]) -> str:
        """Add a derived column, and give the name that it got."""
        while name.casefold() in self._names:
            name += "_2"
        self._names.add(name.casefold())
        self.page.write("derived", name, rule)
        return name


def names(columns: Sequence[Profile]) -> list[str]:
    return [column.name for column in columns]
