"""Writing some keys into a user's own design file, with its comments and its layout kept."""

from collections.abc import Mapping, MutableMapping
from typing import Any

import tomlkit
from tomlkit.items import InlineTable


def with_keys(text: str, changes: Mapping[str, Any]) -> str:
    """The TOML with new values at some dotted keys. None is written as "none"."""
    document = tomlkit.parse(text)
    for key, value in changes.items():
        _put(document, key.split("."), "none" if value is None else value)
    return tomlkit.dumps(document)


def _put(node: MutableMapping[str, Any], path: list[str], value: Any, inline: bool = False) -> None:
    first, *rest = path
    if not rest:
        node[first] = _item(value)
    elif isinstance(node.get(first), MutableMapping):
        _put(node[first], rest, value, inline or isinstance(node[first], InlineTable))
    else:
        table = tomlkit.inline_table() if inline else tomlkit.table(is_super_table=len(rest) > 1)
        _put(table, rest, value, inline)
        node[first] = table


def _item(value: Any) -> Any:
    """On one line, so that it may stand wherever a value may."""
    if isinstance(value, Mapping):
        table = tomlkit.inline_table()
        table.update({key: _item(item) for key, item in value.items()})
        return table
    if isinstance(value, list | tuple):
        array = tomlkit.array()
        array.extend(map(_item, value))
        return array
    return value
