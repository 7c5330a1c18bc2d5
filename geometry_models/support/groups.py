"""Plain lists, by a key and in runs."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import TypeVar

Item = TypeVar("Item")


def grouped(items: Iterable[Item], key: Callable[[Item], Hashable]) -> list[list[Item]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return list(groups.values())


def runs(items: Sequence[Item], most: float) -> list[list[Item]]:
    """As few as hold at most so many items each, or one; and of about one length."""
    count = -(-len(items) // max(1, int(most)))
    return [
        list(items[k * len(items) // count : (k + 1) * len(items) // count]) for k in range(count)
    ]
