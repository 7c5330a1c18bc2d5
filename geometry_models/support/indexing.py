"""Groups, ragged lists, keys and connected components in torch, without a loop over entries.

Where a function takes `index` [N] and `count`, entry i belongs to the group `index[i] < count`.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence

import torch
from torch import Tensor


def numbers(count: int, like: Tensor) -> Tensor:
    """0, 1, ..., count - 1, on the device of `like`."""
    return torch.arange(count, device=like.device)


def where(mask: Tensor) -> Tensor:
    """The positions at which a mask [N] is true."""
    return mask.nonzero()[:, 0]


def take(values: Tensor, index: Tensor) -> Tensor:
    """`values[index]`, by a kernel that is several times quicker."""
    return values.index_select(0, index.reshape(-1)).view(*index.shape, *values.shape[1:])


def totals(values: Tensor, index: Tensor, count: int) -> Tensor:
    """[count, ...]: the sum of `values` [N, ...] over each group."""
    return values.new_zeros(count, *values.shape[1:]).index_add_(0, index, values)


def extremes(values: Tensor, index: Tensor, count: int, kind: str) -> Tensor:
    """[count]: the "amin" or "amax" of `values` [N] in each group, or zero for an empty one."""
    return values.new_zeros(count).scatter_reduce_(0, index, values, kind, include_self=False)


def any_of(index: Tensor, count: int) -> Tensor:
    """[count]: the first position of each group in `index`, or zero for an empty one."""
    return extremes(numbers(len(index), index), index, count, "amin")


def expand(counts: Tensor) -> tuple[Tensor, Tensor]:
    """For lists of these lengths, laid end to end: each entry's list, and its place in that list.

    The counts [2, 0, 1] give [0, 0, 2] and [0, 1, 0].
    """
    owner = torch.repeat_interleave(counts)
    return owner, numbers(len(owner), owner) - take(counts.cumsum(0) - counts, owner)


def batches(counts: Tensor, most: int) -> Iterator[slice]:
    """Slices of consecutive lists of the lengths `counts`, with about `most` entries in each."""
    start = 0
    for size in (counts.cumsum(0) // most).unique_consecutive(return_counts=True)[1].tolist():
        yield slice(start, start + size)
        start += size


def cell_keys(cells: Tensor, counts: Sequence[int]) -> Tensor:
    """The flat numbers of cells [..., d] in a grid of `counts`, the last axis running fastest."""
    keys = cells[..., 0]
    for axis in range(1, len(counts)):
        keys = keys * counts[axis] + cells[..., axis]
    return keys


def lookup(keys: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
    """The first position of each wanted key among sorted `keys`, and whether it is there."""
    if not len(keys):
        return torch.zeros_like(wanted), torch.zeros_like(wanted, dtype=torch.bool)
    at = torch.searchsorted(keys, wanted.contiguous()).clamp_max(len(keys) - 1)
    return at, take(keys, at) == wanted


def scrambled(keys: Tensor) -> Tensor:
    """A 64-bit hash of each key, so that sums of hashes can stand for tuples. Products wrap."""
    # Multiplications by large odd numbers and shifts mix the bits, as in SplitMix64.
    keys = (keys + 1) * 0x2545F4914F6CDD1D
    keys = (keys ^ (keys >> 31)) * 0x5851F42D4C957F2D
    return keys ^ (keys >> 29)


def equal_pairs(keys: Tensor) -> tuple[Tensor, Tensor]:
    """Pairs of positions with equal keys. Each occurrence of a key is paired with the next."""
    keys, order = keys.sort(stable=True)
    at = where(keys[1:] == keys[:-1])
    return take(order, at), take(order, at + 1)


def distinct_pairs(first: Tensor, second: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The pairs (first, second) sorted and without repeats. All of `second` is below `count`."""
    keys = (first * count + second).flatten().sort()[0].unique_consecutive()
    return keys // count, keys % count


def components(first: Tensor, second: Tensor, count: int) -> tuple[Tensor, int]:
    """The connected components of a graph of `count` nodes with edges from `first` to `second` [E].

    Returns each node's component [count], numbered in the order of their lowest nodes, and how many
    there are. Each node hooks onto its lowest neighbour, and the merged graph is treated in turn.
    """
    if not len(first):
        return numbers(count, first), count
    root = numbers(count, first)
    root.scatter_reduce_(0, first.maximum(second), first.minimum(second), "amin")
    while not torch.equal(above := take(root, root), root):
        root = take(above, above)
    ranks = (root == numbers(count, root)).cumsum(0)
    label = take(ranks, root) - 1
    first, second = take(label, first), take(label, second)
    apart = where(first != second)
    merged, count = components(take(first, apart), take(second, apart), int(ranks[-1]))
    return take(merged, label), count


def matches(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """All pairs of positions at which two lists have the same key."""
    keys, order = second.sort()
    start = torch.searchsorted(keys, first)
    position, place = expand(torch.searchsorted(keys, first, right=True) - start)
    return position, take(order, take(start, position) + place)


def medians(values: Tensor, index: Tensor, count: int, otherwise: float) -> Tensor:
    """[count]: the lower median of each group, or `otherwise` for an empty one."""
    values, order = values.sort()
    groups, order = take(index, order).sort(stable=True)
    ends = torch.searchsorted(groups, numbers(count + 1, index))
    values = torch.cat([take(values, order), values.new_full((1,), otherwise)])
    return take(values, ((ends[:-1] + ends[1:] - 1) // 2).where(ends.diff() > 0, len(order)))


def by_group(index: Tensor, count: int) -> tuple[Tensor, list[int]]:
    """The order that brings each group's entries together, and how many each has."""
    return index.sort(stable=True)[1], index.bincount(minlength=count).tolist()


def joined_rows(parts: Iterable[Tensor], count: int) -> Tensor:
    """`torch.cat` of parts with `count` rows in all, which need not all be in memory at once."""
    first = next(parts := iter(parts))
    if first.requires_grad or len(first) == count:
        return torch.cat([first, *parts])
    joined, start = first.new_empty(count, *first.shape[1:]), 0
    for part in itertools.chain([first], parts):
        joined[start : start + len(part)] = part
        start += len(part)
    return joined
