"""Change single values in a YAML document, and leave every other character as its author wrote it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, cast

import yaml
from yaml.nodes import CollectionNode, MappingNode, Node, SequenceNode

Keys = Sequence[str]
_INDENT = 2


def flow(value: Any) -> str:
    """A value as one line of YAML.

    >>> flow({"level": "[22, 25)", "fix": 1.2})
    "{level: '[22, 25)', fix: 1.2}"
    """
    return yaml.safe_dump(
        [value], default_flow_style=True, width=2**30, allow_unicode=True, sort_keys=False
    ).strip()[1:-1]


def _along(text: str, keys: Keys) -> list[Node]:
    """The document's root, and then the value of each of `keys` for as far as they are written."""
    nodes = [cast(Node, yaml.compose(text, yaml.SafeLoader))]
    for key in keys:
        pairs = nodes[-1].value if isinstance(nodes[-1], MappingNode) else []
        if (found := next((value for name, value in pairs if name.value == key), None)) is None:
            break
        nodes.append(found)
    return nodes


def _is_block(node: Node) -> bool:
    return isinstance(node, CollectionNode) and not node.flow_style


def _last(node: Node) -> Node:
    return node.value[-1][1] if isinstance(node, MappingNode) else node.value[-1]


def _end(node: Node) -> int:
    """Where a value's own text ends. PyYAML ends a block only after any comments that follow it."""
    return _end(_last(node)) if _is_block(node) else int(node.end_mark.index)


def _line_start(text: str, at: int) -> int:
    return text.rfind("\n", 0, at) + 1


def _next_line(text: str, node: Node) -> int:
    return text.index("\n", _end(node) - 1) + 1


def _dash(text: str, item: Node) -> int:
    return text.rindex("-", 0, item.start_mark.index)


def _replaced(text: str, node: Node, new: str) -> str:
    start = node.start_mark.index
    return text[:start] + (" " if text[start - 1] == ":" else "") + new + text[_end(node) :]


def _added_to_flow(text: str, node: Node, new: str, between: str) -> str:
    at = _end(_last(node)) if node.value else node.start_mark.index + 1
    return text[:at] + ("," if node.value else "") + between + new + text[at:]


def put(text: str, keys: Keys, value: Any) -> str:
    """`text`, which ends in a newline, with `value` at the path of `keys`.

    >>> put("a:\\n  b: 1 # mine\\nc: 2\\n", ["a", "d", "e"], 3)
    'a:\\n  b: 1 # mine\\n  d:\\n    e: 3\\nc: 2\\n'
    """
    *above, node = _along(text, keys)
    rest = keys[len(above) :]
    if rest and _is_block(node):
        column, at = node.value[0][0].start_mark.column, _next_line(text, node)
        lines = "\n".join(f"{' ' * (column + _INDENT * depth)}{key}:" for depth, key in enumerate(rest))
        return f"{text[:at]}{lines} {flow(value)}\n{text[at:]}"
    for key in reversed(rest):
        value = {key: value}
    if rest and isinstance(node, MappingNode):
        return _added_to_flow(text, node, flow(value)[1:-1], " ")
    if _is_block(node):  # which starts on the line after its key
        colon = next(name for name, each in above[-1].value if each is node).end_mark.index
        return f"{text[:colon]}: {flow(value)}{text[_end(node) :]}"
    return _replaced(text, node, flow(value))


def append(text: str, keys: Keys, items: Sequence[Any]) -> str:
    """`text` with `items` at the end of the list at `keys`, each on a line of its own."""
    nodes = _along(text, keys)
    if len(nodes) <= len(keys) or not isinstance(nodes[-1], SequenceNode):
        nodes = _along(text := put(text, keys, []), keys)
    parent, node = nodes[-2:]
    if not _is_block(node) and (node.value or not _is_block(parent)):
        between = "\n" + " " * _INDENT * len(keys)
        return _added_to_flow(text, node, f",{between}".join(map(flow, items)), between)
    at = _next_line(text, node)
    if node.value:
        dash = _dash(text, node.value[0])
        before, column = text[:at], dash - _line_start(text, dash)
    else:
        before = text[: node.start_mark.index].rstrip(" ") + text[_end(node) : at]
        column = parent.value[0][0].start_mark.column + _INDENT
    return before + "".join(f"{' ' * column}- {flow(item)}\n" for item in items) + text[at:]


def remove(text: str, keys: Keys, places: Sequence[int]) -> str:
    """`text` without the items at these `places` in the list at `keys`."""
    node = _along(text, keys)[-1]
    for place in sorted(places, reverse=True):
        if _is_block(node):
            item = node.value[place]
            start, end = _line_start(text, _dash(text, item)), _next_line(text, item)
        else:
            items = _along(text, keys)[-1].value
            start, end = items[place].start_mark.index, _end(items[place])
            if place + 1 < len(items):
                end = items[place + 1].start_mark.index
            elif place:
                start = _end(items[place - 1])
        text = text[:start] + text[end:]
    return text
