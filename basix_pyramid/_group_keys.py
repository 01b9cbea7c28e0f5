"""What a user's name or number of a group stands for."""

import re
from collections.abc import Mapping, Sequence

#: The name or the number of a group, or a list of such. None stands for all that no group covers.
type GroupKey = str | int | tuple[str | int, ...] | range | None
#: What a key may start with to say which dimension it means, as in "face:2".
PREFIXES = ("point", "edge", "face", "solid")
#: The name of each group, by its dimension and its number.
type Names = Mapping[tuple[int, int], str]


def key_text(key: GroupKey) -> str:
    """Return a key as the command line has it."""
    return ",".join(map(str, key)) if isinstance(key, tuple | list | range) else str(key).strip()


def matching_groups(names: Names, key: GroupKey) -> dict[int, list[int]]:
    """Return, by dimension, the numbers of the groups that a key fits: all of it, if a list."""
    found = [own for _, own in matching_items(names, key)]
    dims = set(found[0]).intersection(*found)
    return {dim: sorted({tag for own in found for tag in own[dim]}) for dim in dims}


def matching_items(names: Names, key: GroupKey) -> list[tuple[str, dict[int, list[int]]]]:
    """Return each item of a list such as `1,top,7-10`, and what it fits. A name comes first."""
    text = key_text(key)
    dims: Sequence[int] = range(4)
    _, whole = _without_prefix(names, text, dims)
    result = []
    for item in [text] if whole in names.values() else text.split(","):
        dims, item = _without_prefix(names, item.strip(), dims)
        result.append((item, _matching(names, item, dims)))
    return result


def _without_prefix(names: Names, text: str, dims: Sequence[int]) -> tuple[Sequence[int], str]:
    prefix, colon, rest = text.partition(":")
    if colon and prefix.lower() in PREFIXES and text not in names.values():
        return [PREFIXES.index(prefix.lower())], rest.strip()
    return dims, text


def _matching(names: Names, item: str, dims: Sequence[int]) -> dict[int, list[int]]:
    """A range may have gaps, but both its ends must be groups."""
    ends = [*map(int, m.groups())] if (m := re.fullmatch(r"(\d+) *- *(\d+)", item)) else None
    result = {}
    for dim in dims:
        own = {tag: name for (d, tag), name in names.items() if d == dim}
        tags = [tag for tag, name in own.items() if name and name == item]
        tags = tags or [tag for tag in own if str(tag) == item]
        if ends and not tags and item not in names.values() and own.keys() >= {*ends}:
            tags = [tag for tag in own if ends[0] <= tag <= ends[1]]
        if tags:
            result[dim] = tags
    return result
