"""Divides the solids of a family into groups that are each solved as one system.

A family is a set of solids that can be evaluated together, such as the shapes of one network. The
solids of a group stand side by side in one tree of cells, each on its own copy of the grid. A group
needs first grids of one kind, and is limited by memory and by its number of facets.
"""

from collections.abc import Callable, Hashable, Sequence

from torch import Tensor

from geometry_models.support.groups import grouped, runs
from geometry_models.support.tensors import at_once

from ...adaptivity.options import Options
from .plan import PreparedSolid
from .space.tree import TangledSolidsError
from .system import System

#: The most facets of all solids in one tree, on a CPU.
_MOST_FACETS = 8e4
#: The same with gradients. A backward pass costs as much for one solid as for its whole tree.
_MOST_TRACKED_FACETS = 5e4
#: First grids take at most this share of the memory, so that they can be refined side by side.
_FIRST_SHARE = 0.2


def first_group(
    solids: Sequence[PreparedSolid],
    are_tracked: Sequence[bool],
    are_data_tracked: bool,
    options: Options,
    like: Tensor,
    system_of: Callable[[list[int]], System],
) -> tuple[System | None, list[int], list[int]]:
    """The system of one group, the positions in `solids` of its solids, and those of the solids
    that are to wait for a later group.

    A solid whose surface proves tangled, by passing through itself, is in neither list. If all of
    the group are, there is no system.

    are_tracked: for each solid, whether its solution needs gradients.
    are_data_tracked: whether the problem's data, which all solids share, need gradients.
    like: any tensor on the device of the solve.
    system_of: builds the system for the solids at some positions.
    """

    def kind(k: int) -> Hashable:
        # Only a derivative by the shape can be told apart by solid in a graph that all share.
        return k if are_data_tracked else (solids[k].plan.kind, are_tracked[k])

    alike = grouped(range(len(solids)), kind)[0]
    room = options.memory * (1 if options.cells else _FIRST_SHARE)
    facets = _MOST_TRACKED_FACETS if are_tracked[alike[0]] else _MOST_FACETS
    most = min(
        room / max(solids[k].plan.need for k in alike),
        at_once(facets, like) / max(len(solids[k].surface.faces) for k in alike),
    )
    group = runs(alike, most)[0]
    waiting = [k for k in range(len(solids)) if k not in group]
    while group:
        try:
            return system_of(group), group, waiting
        except TangledSolidsError as error:
            group = [k for place, k in enumerate(group) if place not in error.solids]
    return None, [], waiting
