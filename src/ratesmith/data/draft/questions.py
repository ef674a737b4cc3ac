"""How a draft settles a question: by a flag, by the data's only reading, at the terminal, or not at all."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from ratesmith.config.section import fold_name, nearest
from ratesmith.data.draft.page import Page
from ratesmith.data.draft.profile import Profile
from ratesmith.errors import ConfigError

Answer = list[str] | None  # empty for "none", and None while the question is open


@dataclass(frozen=True)
class Question:
    """What to set a `key` of the config to. An answer is in `choices` or `others`, or matches `pattern`.

    If it may have several parts, `several` tells the user how to write them.
    """

    key: str
    text: str
    choices: Sequence[str] = ()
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
class Role(Question):
    """A question that columns answer. `plain` matches a whole name that says so, and `hint` part of one.

    Every column of its `kind` is offered. If several may share the role, `combine` derives one from them.
    """

    plain: str = ""
    hint: str = ""
    kind: str = ""
    combine: Callable[..., dict[str, object]] | None = None

    def names(self, column: Profile) -> bool:
        return column.named(f"^({self.plain})$")


class Draft:
    """A config in the making, with the columns of the policies and of any claims table."""

    def __init__(
        self,
        policies: Sequence[Profile],
        claims: Sequence[Profile],
        flags: Mapping[str, str],
        ask: Callable[[Question], Answer] | None,
    ) -> None:
        self.policies, self.claims, self.flags, self._ask = policies, claims, dict(flags), ask
        self.page = Page()
        self.open: list[Question] = []
        self.answered: set[str] = set()  # the flags that have been used
        self.left_out: dict[str, str] = {}  # the columns that are no factors, with the reasons
        self._taken: set[Profile] = set()
        self._names = {column.name.casefold() for column in (*policies, *claims)}

    def free(self, table: Sequence[Profile] | None = None) -> list[Profile]:
        """The columns of a table, or of the policies, that have no role yet."""
        return [column for column in (self.policies if table is None else table) if column not in self._taken]

    def answer(self, question: Question, only_reading: Answer) -> Answer:
        """The flag's answer, or else the only reading, or else the terminal's."""
        if question.name in self.flags:
            self.answered.add(question.name)
            return question.read(self.flags[question.name])
        if only_reading or (only_reading is not None and not question.required):
            return only_reading
        answer = self._ask(question) if self._ask else None
        if answer is None:
            self.open.append(question)
        return answer

    def set(self, key: str, value: object, note: str = "") -> None:
        section, _, name = key.rpartition(".")
        self.page.write(section, name, value, note)

    def leave_open(self, question: Question, choices: Sequence[object] | None = None) -> None:
        """Write a choice that the config will not load without."""
        note = f"FILL IN: {question.text}{'' if question.required else '. For none, delete this line'}"
        self.set(question.key, {"choose": list(choices or question.choices)}, note)

    def setting(self, question: Question, only_reading: Answer) -> Answer:
        """Settle a question, and write its answer."""
        answer = self.answer(question, only_reading)
        if answer is None:
            self.leave_open(question)
        elif answer:
            self.set(question.key, answer[0])
        return answer

    def take(self, answer: Answer, table: Sequence[Profile]) -> list[Profile]:
        """The columns that an answer gives a role to."""
        taken = [column for name in answer or () for column in table if column.name == name]
        self._taken.update(taken)
        return taken

    def column(
        self,
        role: Role,
        candidates: Sequence[Profile],
        borne_out: Callable[[Profile], bool] = lambda _: True,
        table: Sequence[Profile] | None = None,
    ) -> Profile | None:
        """Settle a role, and give its first column. An answer may name any of `table`, or of the policies.

        With no `candidates` there is none. One is taken unasked if its name is plain, the data bear it out,
        and no other's name hints at the role.
        """
        table = self.policies if table is None else table
        named = [column for column in candidates if role.names(column) or column.named(role.hint)]
        is_sure = len(named) == 1 and role.names(named[0]) and borne_out(named[0])
        offered = dict.fromkeys([*named, *candidates, *(c for c in self.free(table) if c.kind == role.kind)])
        question = replace(role, choices=[*names(offered), *role.choices], others=names(table))
        answer = self.setting(question, names(named) if is_sure else None if candidates else [])
        if answer and len(answer) > 1 and role.combine:
            self.set(role.key, self.derive(f"combined_{role.name}", role.combine(*answer)))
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


def names(columns: Iterable[Profile]) -> list[str]:
    return [column.name for column in columns]
