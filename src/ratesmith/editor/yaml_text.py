"""Change single values in a YAML document, and leave every other character as its author wrote it.

The parser says where each value is, and the text is spliced there. Loading and dumping the whole document
would not do, even with ruamel.yaml: it drops comments inside brackets, and ties others to the wrong entry.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any, cast

import yaml
from yaml.nodes import CollectionNode, MappingNode, Node, SequenceNode

from ratesmith.config.document import LOADER, flow

Keys = Sequence[str]
_INDENT = 2


def _along(text: str, keys: Keys) -> list[Node]:
    """The document's root, and then the value of each of `keys` for as far as they are written."""
    nodes = [cast(Node, yaml.compose(text, LOADER))]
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


def _end(text: str, node: Node) -> int:
    """Where a value's own text ends. The parser ends a block only after any comments that follow it."""
    return _end(text, _last(node)) if _is_block(node) else len(text[: node.end_mark.index].rstrip())


def _line_start(text: str, at: int) -> int:
    return text.rfind("\n", 0, at) + 1


def _below(text: str, node: Node, column: int) -> int:
    """The start of the line after a value, and after any comments under it, indented past `column`."""
    return _match(rf".*\n(?: {{{column + 1},}}#.*\n)*", text, _end(text, node)).end()


def _match(pattern: str, text: str, at: int) -> re.Match[str]:
    """Match a pattern that cannot fail."""
    return cast(re.Match[str], re.compile(pattern).match(text, at))


def _without(text: str, start: int, end: int) -> str:
    """`text` without a span. One that has comments is commented out, so that they stay beside it."""
    line, line_end = _line_start(text, start), text.index("\n", end)
    before, span, after = text[line:start], text[start:end], text[end:line_end]
    above = text[_line_start(text, max(line - 1, 0)) : line]
    if "#" not in span + after and not above.lstrip().startswith("#"):
        is_alone = not (before + after).strip()
        return text[:line] + text[line_end + 1 :] if is_alone else text[:start] + text[end:]
    indent = " " * len(before)
    struck = re.sub(rf"\n {{0,{len(before)}}}", f"\n{indent}# ", span)
    opening = " # " if before[-1:].strip() else "# "
    closing = "" if after.strip()[:1] in ("", "#") else f"\n{indent}"
    return text[:start] + opening + struck + closing + text[end:]


def _after_last(text: str, node: Node) -> int:
    """Where another entry goes, between a pair of brackets."""
    return _end(text, _last(node)) if node.value else int(node.start_mark.index) + 1


def put(text: str, keys: Keys, value: Any) -> str:
    """`text`, which ends in a newline, with `value` at the path of `keys`.

    >>> put("a:\\n  b: 1 # mine\\nc: 2\\n", ["a", "d", "e"], 3)
    'a:\\n  b: 1 # mine\\n  d:\\n    e: 3\\nc: 2\\n'
    """
    *above, node = _along(text, keys)
    rest, start, end = keys[len(above) :], node.start_mark.index, _end(text, node)
    if rest and _is_block(node):
        column = node.value[0][0].start_mark.column
        at = _below(text, node, column)
        lines = "\n".join(f"{' ' * (column + _INDENT * depth)}{key}:" for depth, key in enumerate(rest))
        return f"{text[:at]}{lines} {flow(value)}\n{text[at:]}"
    for key in reversed(rest):
        value = {key: value}
    if rest and isinstance(node, MappingNode):
        at = _after_last(text, node)
        return text[:at] + (", " if node.value else "") + flow(value)[1:-1] + text[at:]
    if isinstance(node, CollectionNode):
        return put(_without(text, start, end), keys[: len(above)], value)
    return text[:start] + (" " if text[start - 1] == ":" else "") + flow(value) + text[end:]


def append(text: str, keys: Keys, items: Sequence[Any]) -> str:
    """`text` with `items` at the end of the list at `keys`, each on a line of its own."""
    nodes = _along(text, keys)
    if len(nodes) <= len(keys) or not isinstance(nodes[-1], SequenceNode):
        nodes = _along(text := put(text, keys, []), keys)
    parent, node = nodes[-2:]
    margin, start, end = parent.value[0][0].start_mark.column, node.start_mark.index, _end(text, node)
    if _is_block(node) or (_is_block(parent) and text[start:end] == "[]"):
        at, column = _below(text, node, margin), node.start_mark.column if node.value else margin + _INDENT
        before = text[:at] if node.value else text[:start].rstrip(" ") + text[end:at]
        return before + "".join(f"{' ' * column}- {flow(item)}\n" for item in items) + text[at:]
    # A comment at the end of the last item's line stays on it, even if the brackets close there.
    at, new_line = _after_last(text, node), "\n" + " " * _INDENT * len(keys)
    tail = _match(r"(?: *,)?(?P<brackets>(?: *[\]}])*)(?P<comment> +#.*)?", text, at)
    added = new_line + f",{new_line}".join(map(flow, items)) + tail["brackets"]
    return text[:at] + ("," if node.value else "") + (tail["comment"] or "") + added + text[tail.end() :]


def remove(text: str, keys: Keys, places: Sequence[int]) -> str:
    """`text` without the items at these `places` in the list at `keys`."""
    node = _along(text, keys)[-1]
    for item in (node.value[place] for place in sorted(places, reverse=True)):
        start, end = item.start_mark.index, _end(text, item)
        if _is_block(node):
            indent = " " * node.start_mark.column
            start = text.rindex(f"\n{indent}-", 0, start) + 1 + len(indent)
        else:
            end = _match(r"(?:\s*,)?", text, end).end()
        text = _without(text, start, end)
    return text
