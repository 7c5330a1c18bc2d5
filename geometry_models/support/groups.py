"""Dividing plain Python collections: by a key, into runs, and into cycles."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import TypeVar

Item = TypeVar("Item")


def grouped(items: Iterable[Item], key: Callable[[Item], Hashable]) -> list[list[Item]]:
    """Lists of the items that have equal keys, in the order in which they first occur."""
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return list(groups.values())


def cycles(successors: Mapping[Item, Item]) -> Iterator[list[Item]]:
    """The closed loops that following each item to its successor makes."""
    remaining = dict(successors)
    while remaining:
        loop = [next(iter(remaining))]
        while (item := remaining.pop(loop[-1])) != loop[0]:
            loop.append(item)
        yield loop


def runs(items: Sequence[Item], most: float) -> list[list[Item]]:
    """Split `items` into the fewest runs of about equal length that hold at most `most` each.

    A `most` below 1 counts as 1.
    """
    count = -(-len(items) // max(1, int(most)))
    return [
        list(items[k * len(items) // count : (k + 1) * len(items) // count]) for k in range(count)
    ]
