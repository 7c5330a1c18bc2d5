"""The stress and the strain energy of a solution.

The stress is the flux of the discrete displacement, with no smoothing between cells. In a uniform
material it is a polynomial of the element's degree on each leaf. In any other it is taken at the
leaf's collocation points, and interpolated by such a polynomial.

A fragment is a connected part of the solid within one cell. A leaf is a fragment that is not split
further. A layer holds the fragments of one depth of refinement.

Shapes: n leaves with G collocation points each, m components, d dimensions and R load cases.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from geometry_models.support.indexing import joined_rows, numbers, take
from geometry_models.support.tensors import at_once

from ....kernels.dense import times_table
from ....kernels.polynomials import along_axes, kronecker
from ..integration.interior import Interior
from ..operators.uniform import StressMap, UniformMaterial, is_uniform
from .totals import DiscreteSolution

#: The number of leaves that are evaluated at once, for one load case.
_LEAVES = 512
#: The same in a uniform material, which needs fewer arrays.
_UNIFORM_LEAVES = 4096


class _AtNodes(NamedTuple):
    """A solution on some leaves of a layer, at the points of `Element.collocation`."""

    leaves: Interior
    #: [n, R, m d, G] each: the gradients, those less the eigenstrains, and the flux.
    gradients: Tensor
    strains: Tensor
    flux: Tensor
    #: [n, R, X, G or 1]: the X data that the form's `Stress` needs beside the flux.
    data: Tensor


def stress_powers(solution: DiscreteSolution, leaves: dict[int, Tensor]) -> Tensor:
    """[n, R, S, (degree + 1)^d]: the S components of the stress as polynomials in powers, on these
    leaves of each depth in turn."""
    law, element = solution.form.forms[0].stress, solution.form.element
    assert law is not None
    to_powers = kronecker([element.collocation[1]] * element.dim).T

    def parts() -> Iterator[Tensor]:
        for depth, chosen in leaves.items():
            interior, field = solution.form.layers[depth].interior, solution.coefficients[depth]
            if material := _uniform_material(solution, depth):
                stress = material.stress_map(interior, law)
                for fragments in chosen.split(_chunk_size(solution, _UNIFORM_LEAVES)):
                    yield stress(field, fragments)
                continue
            for x in _at_nodes(solution, depth, chosen):
                yield times_table(law.components(x.flux.mT, x.data.mT).mT.contiguous(), to_powers)

    return joined_rows(parts(), sum(map(len, leaves.values())))


def deferred_stress_powers(
    solution: DiscreteSolution, leaves: dict[int, Tensor], coefficients: Tensor
) -> list[Callable[[], Tensor]] | None:
    """For each load case, a function that gives its `stress_powers` [n, S, G] later, and holds on
    to little but the `coefficients` [n, R, m, W] on the same `leaves`.

    The stresses take twice the memory of the fields, and those of modes are seldom asked for. The
    result is None unless there is one solid of a uniform material, with no gradient.
    """
    form, law, maps = solution.form, solution.form.forms[0].stress, []
    if law is None or form.tree.solids > 1 or coefficients.requires_grad:
        return None
    for depth in leaves:
        if (material := _uniform_material(solution, depth)) is None:
            return None
        maps.append(material.stress_map(form.layers[depth].interior, law))
    layers = [*zip(maps, coefficients.split([*map(len, leaves.values())]), strict=True)]
    return [partial(_of_load_case, layers, k) for k in range(coefficients.shape[1])]


@torch.inference_mode(False)
def _of_load_case(layers: list[tuple[StressMap, Tensor]], column: int) -> Tensor:
    parts = [
        stress._replace(at_rest=stress.at_rest[column])(x[:, column, None], numbers(len(x), x))
        for stress, x in layers
    ]
    return torch.cat(parts)[:, 0]


def energies(solution: DiscreteSolution) -> Tensor:
    """[2, R, R]: for each pair of load cases, the integrals of one's flux : the other's gradient,
    and of that flux : the other's strain."""
    parts = []
    for depth in solution.coefficients:
        for x in _at_nodes(solution, depth):
            weights = (
                x.leaves.weights * take(solution.is_solved[depth], x.leaves.fragments)[:, None]
            )
            tested = (x.flux.flatten(1, 2) @ solution.form.element.masses(weights)).view_as(x.flux)
            both = (tested.flatten(2) @ y.flatten(2).mT for y in (x.gradients, x.strains))
            parts.append(torch.stack([products.sum(0) for products in both]))
    return torch.stack(parts).sum(0) + _in_joints(solution)


def _in_joints(solution: DiscreteSolution) -> Tensor:
    """[R, R]: for each pair of load cases, the integral over the joints that give way of one's
    traction times the other's jump."""
    form, fields = solution.form, solution.coefficients
    total = form.offsets.new_zeros(len(form.offsets), len(form.offsets))
    for depth, layer in form.layers.items() if form.forms[0].joints else ():
        springs = {
            pattern: weights.on(solution.is_solved[depth])
            for pattern, weights in layer.terms.items()
            if pattern.is_joint and all(x.test.axis is x.trial.axis is None for x in pattern.terms)
        }
        images = form.image(springs, depth, fields[depth])
        total = total + torch.tensordot(images, fields[depth], ([0, 2, 3], [0, 2, 3]))
    return total


def own_energies(solution: DiscreteSolution) -> Tensor:
    """[solids R, 2]: the diagonals of `energies` for each solid, at far less cost."""
    parts = []
    for depth in solution.coefficients:
        fragments = solution.form.layers[depth].interior.fragments
        integrals = torch.cat([*_own_energies(solution, depth)], 1)
        integrals = integrals * take(solution.is_solved[depth], fragments)[:, None]
        by_solid = solution.form.tree.layers[depth].by_solid(fragments)
        parts.append(by_solid.sums(integrals.permute(1, 2, 0)))
    if solution.form.forms[0].joints:
        parts.append(_in_joints(solution).diagonal()[:, None].expand(-1, 2))
    return torch.stack(parts).sum(0)


def stiff_share(solution: DiscreteSolution) -> float:
    """The energy that the stress would have if all were of the stiffest material, as a share of its
    true energy; the least of all load cases."""
    layers = solution.form.layers
    stored = torch.cat([x[1] for depth in layers for x in _own_energies(solution, depth)]).abs()
    moduli = torch.cat([x.interior.stiffness for x in layers.values()])
    return float(((moduli / moduli.max()) @ stored / stored.sum(0)).nan_to_num(1).min())


def _own_energies(solution: DiscreteSolution, depth: int) -> Iterator[Tensor]:
    """[2, n, R]: the same on each leaf of a layer, a chunk at a time."""
    form, is_cut = solution.form, solution.form.tree.layers[depth].fragments.is_cut
    if material := _uniform_material(solution, depth):
        for leaves in form.layers[depth].interior.chunks(_chunk_size(solution, _UNIFORM_LEAVES)):
            yield material.energies(
                solution.coefficients[depth], leaves, take(is_cut, leaves.fragments)
            )
        return
    for x in _at_nodes(solution, depth):
        pairs = [(x.flux, x.gradients)]
        if x.strains is not x.gradients:
            pairs.append((x.flux, x.strains))
        integrals = form.element.integrals(
            pairs, x.leaves.weights, take(is_cut, x.leaves.fragments)
        )
        yield integrals.expand(2, -1, -1)


def _uniform_material(solution: DiscreteSolution, depth: int) -> UniformMaterial | None:
    form, interior = solution.form, solution.form.layers[depth].interior
    if not is_uniform(interior, interior.stress_data):
        return None
    return UniformMaterial(interior, form.element, form.tree.layers[depth].steps)


def _chunk_size(solution: DiscreteSolution, leaves: int) -> int:
    """The more load cases, the fewer leaves in a chunk, down to an eighth."""
    offsets = solution.form.offsets
    # The derivative of each chunk is as large as the whole field, so there are at most eight.
    tracked = [len(x) // 8 for x in solution.coefficients.values() if x.requires_grad]
    leaves = max([leaves, *tracked])
    return max(leaves // 8, at_once(leaves, offsets) // len(offsets))


def _at_nodes(
    solution: DiscreteSolution, depth: int, chosen: Tensor | None = None
) -> Iterator[_AtNodes]:
    """The solution on the `chosen` leaves of a layer, or on all, a chunk at a time."""
    form, element = solution.form, solution.form.element
    interior = form.layers[depth].interior
    nodes = element.collocation[0]
    steps, to_nodes = form.tree.layers[depth].steps, [element.interpolants(nodes).T] * element.dim
    gradient = element.derivative_matrices(steps, nodes)[0]

    def at_nodes(data: Tensor) -> Tensor:
        return data if data.shape[-1] == 1 else along_axes(data, to_nodes)

    size = _chunk_size(solution, _LEAVES)
    chunks = interior.chunks(size)
    if chosen is not None:
        ranks = take(form.tree.layers[depth].is_leaf.cumsum(0) - 1, chosen)
        # The stress does not need these large columns, so they are not copied.
        unused = {name: getattr(interior, name)[:, :0] for name in ("weights", "sources", "loads")}
        chunks = map(replace(interior, **unused).select, ranks.split(size))
    for leaves in chunks:
        coefficients = take(solution.coefficients[depth], leaves.fragments)
        gradients = times_table(coefficients, gradient).view(
            *coefficients.shape[:2], -1, len(nodes) ** element.dim
        )
        strains = leaves.elastic_strains(gradients, at_nodes)
        flux = leaves.flux(strains, at_nodes)
        yield _AtNodes(leaves, gradients, strains, flux, at_nodes(leaves.stress_data))
