"""A scan as one period of a material, with a linear element on each voxel.

For a unit gradient or strain G_r, the field is G_r x + w_r with a periodic w_r. With the operator A
and the load f_r that G_r x leaves, A w_r = f_r. The energies between two such fields are

    E[r, s] = E0[r, s] - f_r . w_s - w_r . (f_s - A w_s),

where E0 is that of the G x alone. Their error is the square of the fields' own.

The solver is conjugate gradients. If every voxel is solid and the moduli differ little, it is
preconditioned with the softest material's inverse by FFT. Otherwise it takes the multigrid.

Letters: n voxels with W = 2^d corners each, J moduli, N nodes, m components and R gradients.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from geometry_models.scans.occupancy import Occupancy
from geometry_models.solid import Solid
from geometry_models.support.indexing import numbers, take, totals, where
from geometry_models.support.tensors import at_once

from ...adaptivity.heap import trim_heap
from ...fields.grid import Grid
from ...forms.quantities import number
from ...forms.weak_form import Datum, Term, WeakForm
from ...linalg.krylov import Linear, conjugate_gradients, energy_from
from ...progress import Progress
from ...settings import BSpline
from ..percolation import endless
from .integration.coefficients import at_points
from .integration.records import Terms, Weights, add_to, pattern_of
from .operators.fourier import FourierInverse
from .operators.hierarchical import HierarchicalOperator
from .operators.level import LevelOperator
from .operators.matrices import fragment_matrices
from .operators.multigrid import Multigrid
from .space.element import element_of
from .space.splines import Splines
from .space.voxel_tree import VoxelFaces, VoxelTree, unit_corners

#: The FFT is used up to this ratio between the largest and the least value of any modulus.
_MOST_CONTRAST = 30
#: The least target at which the FFT's solver does its arithmetic, and keeps its fields, in float32.
_SINGLE_PRECISION = 1e-4
#: A mechanism has no energy to measure its error against, so that gets this share of E0 as a floor.
_LEAST_ENERGY = 1e-5
#: The multigrid's operator has a spring to the ground, since a periodic field's constants have no
#: energy. It is this share of the modulus over the square of the period.
_SPRING = 1e-2
#: The gradients are solved for together while their vectors have fewer entries than this, on a CPU.
_ENTRIES = 1 << 18
#: The energies are differentiated over this many voxels at a time.
_VOXELS = 1 << 13
#: The measured bytes of a solve: for each voxel, and for each of its components under each load.
_VOXEL_BYTES, _FIELD_BYTES = 750, 25


class Responses(NamedTuple):
    """The periodic fields under R gradients."""

    gradients: Tensor  # [R, m, d]
    fields: Tensor  # [R, N m]
    energies: Tensor  # [R, R]
    iterations: int
    #: The largest relative error of a field in the energy norm.
    error: float


def period_bytes(scan: Occupancy, components: int, loads: int) -> float:
    """An estimate of the memory that a `VoxelPeriod` takes."""
    return scan.count * (_VOXEL_BYTES + _FIELD_BYTES * components * loads)


class VoxelPeriod:
    """The operator of a form's moduli on the voxels of the pieces that run from period to period.

    sides: [d], those of the period, which is the whole scan.
    spans, islands: as `endless` gives them. With no spans there is nothing to solve.
    """

    def __init__(self, form: WeakForm, solid: Solid, scan: Occupancy) -> None:
        self.form, self.scan, self.sides = form, scan, solid.domain.to(scan.box).diff(dim=0)[0]
        self.element = element_of(BSpline(1), scan.dim, scan.device)
        tree = VoxelTree(VoxelFaces(scan, ()), Grid(scan.box, scan.counts))
        # Where the solid's box is shorter than the scan, nothing reaches the next period.
        are_periodic = (scan.box.diff(dim=0)[0] > self.sides - scan.steps / 2).tolist()
        bodies, count = tree.bodies()
        ties = tree.ties_within(torch.ones_like(bodies), are_periodic)
        across = (ties.select(where((ties.steps == x).all(1))) for x in _axes(scan.dim, bodies))
        contacts = [(take(bodies, x.first), take(bodies, x.second)) for x in across]
        is_kept, self.islands, self.spans = endless(count, contacts)
        is_kept = take(is_kept, bodies)
        #: [n]: the voxels of those pieces, and [n, J] their moduli.
        self.voxels = where(is_kept)
        if not self.spans:
            return
        self.moduli = self._moduli()
        least, largest = self.moduli.aminmax(dim=0)
        is_full = all(are_periodic) and len(self.voxels) == tree.grid.count()
        self.uses_fourier = is_full and bool((largest <= _MOST_CONTRAST * least).all())
        tree.ties = tree.ties_within(is_kept.long(), are_periodic) if self.islands else ties
        halvings = 0 if self.uses_fourier else None
        self.splines = Splines(tree, self.element, form.components, is_kept, halvings)

    def _moduli(self) -> Tensor:
        """[n, J]: the moduli at the centres of the voxels that are kept."""
        centres = self.scan.box[0] + (self.scan.indices[:, self.voxels].T + 0.5) * self.scan.steps
        return at_points([term.datum for term in self.form.moduli], centres, are_positive=True)

    def _terms(self, moduli: Tensor, voxels: Tensor, terms: list[Term]) -> Terms:
        """The terms with the coefficients `moduli` [k, J] on k `voxels`."""
        found: Terms = {}
        for term, values in zip(terms, (moduli * self.scan.steps.prod()).T, strict=True):
            pattern = pattern_of(term.tensor.to(values))._replace(is_whole=True)
            add_to(found, {pattern: Weights(voxels, values[:, None].contiguous())})
        return found

    def _matrices(self) -> Tensor:
        """[J, m, m, W, W]: the element matrix of a voxel for a unit value of each modulus."""
        ones, space = self.sides.new_ones(1, 1), (self.element, self.scan.steps)
        terms = (self._terms(ones, self.voxels[:1], [x]) for x in self.form.moduli)
        return torch.cat(
            [next(fragment_matrices(x, *space, self.form.components))[1] for x in terms]
        )

    def _solver(self, target: float, dtype: torch.dtype) -> tuple[Linear, Linear]:
        """The operator on the nodes, and its preconditioner."""
        form, splines, moduli = self.form, self.splines, self.moduli
        terms, level = self._terms(moduli, self.voxels, form.moduli), splines.levels[-1]
        if self.uses_fourier:
            softest = torch.tensordot(moduli.amin(0), self._matrices(), 1)
            return (
                LevelOperator(level, terms, self.element, form.components, dtype),
                FourierInverse(softest, level.index, self.scan.counts, dtype),
            )
        largest = torch.stack([term.tensor.to(moduli).max() for term in form.moduli])
        springs = _SPRING / self.sides.max() ** 2 * (moduli @ largest)[:, None]
        ground = Term.of_values(Datum(number(1), "spring"), form.components)
        grounded = terms | self._terms(springs, self.voxels, [ground])
        return (
            LevelOperator(level, terms, self.element, form.components, dtype),
            Multigrid(HierarchicalOperator({0: grounded}, splines), target).from_covering,
        )

    def _affine(self, gradients: Tensor) -> Tensor:
        """[R, m, W]: G x at a voxel's corners. It is the same in all voxels, but for a constant."""
        return gradients @ (unit_corners(self.scan.dim, self.sides) * self.scan.steps).T

    def _loads(self, forces: Tensor) -> Tensor:
        """[R, N m], from what G x exerts on a voxel's corners for unit moduli, [J, R, m, W]."""
        level = self.splines.levels[-1]
        loads = forces.new_zeros(forces.shape[1], level.count, forces.shape[2])
        for corner, nodes in enumerate(level.functions.T):
            nodes = take(nodes, self.voxels)
            moduli = torch.stack([totals(x, nodes, level.count) for x in self.moduli.T], 1).to(
                forces
            )
            for load, force in zip(loads, forces[..., corner].unbind(1), strict=True):
                load.addmm_(moduli, force, alpha=-1)
        return loads.flatten(1)

    def responses(
        self, gradients: Tensor, target: float, most: int, progress: Progress
    ) -> Responses:
        """Solve for `gradients` [R, m, d], to the relative error `target` in the energy norm or for
        at `most` so many iterations."""
        # In the user's units, a load might leave the range of float32.
        size = float(self.moduli.max() * self.scan.steps.min() ** (self.scan.dim - 1))
        is_single = self.uses_fourier and target >= _SINGLE_PRECISION and 1e-20 < size < 1e20
        dtype = torch.float32 if is_single else torch.float64
        with progress.timing("assembly"):
            trim_heap()
            solver, affine = self._solver(target, dtype), self._affine(gradients)
            forces = torch.einsum("jcevw,rew->jrcv", self._matrices(), affine)
            energies = torch.einsum("j,rcv,jscv->rs", self.moduli.sum(0), affine, forces)
            loads, unrelaxed = self._loads(forces.to(dtype)), energies.diagonal().clone()
            trim_heap()
        fields, iterations, errors = torch.zeros_like(loads), 0, list[Tensor]()
        count, floor = max(1, at_once(_ENTRIES, loads) // loads.shape[1]), unrelaxed.max()
        for start in range(0, len(loads), count):
            part = slice(start, start + count)
            given = loads[part].T.double().contiguous()
            energy = _above(energy_from(unrelaxed[part], given), _LEAST_ENERGY * floor)
            with progress.timing("solver"):
                found = conjugate_gradients(
                    *solver, given, None, energy, target, most, progress, block=1
                )
            fields[part] = found.x.T
            # This completes these columns of the upper triangle.
            for row, load, field in zip(energies[: part.stop], loads, fields, strict=False):
                row[part] -= load.double() @ found.x + field.double() @ found.residual
            iterations, errors = max(iterations, found.iterations), [*errors, found.errors.max()]
            del found, given, energy
        energies = energies.triu() + energies.triu(1).T
        return Responses(gradients, fields, energies, iterations, float(torch.stack(errors).max()))

    def tracked(self, responses: Responses) -> Responses:
        """With the derivatives of the energies by the moduli and their tensors. The energies are
        stationary in the fields, so that takes no adjoint solve."""
        moduli, matrices = self._moduli(), self._matrices()
        matrices = matrices.permute(0, 3, 1, 4, 2).flatten(3).flatten(1, 2)
        affine, level = self._affine(responses.gradients).mT, self.splines.levels[-1]
        fields = responses.fields.unflatten(1, (level.count, -1))

        def energies_on(voxels: Tensor, moduli: Tensor, matrices: Tensor) -> Tensor:
            values = (fields[:, take(level.functions, voxels)] + affine[:, None]).flatten(2)
            pairs = zip(matrices, moduli.T, strict=True)
            first, *rest = ((values @ matrix) * x[:, None] for matrix, x in pairs)
            return values.flatten(1) @ sum(rest, first).flatten(1).T

        size = at_once(_VOXELS, moduli)
        chunks = zip(self.voxels.split(size), moduli.split(size), strict=True)
        parts = [checkpoint(energies_on, *x, matrices, use_reentrant=False) for x in chunks]
        energies = torch.stack(parts).sum(0)
        return responses._replace(energies=responses.energies + (energies - energies.detach()))


def _axes(dim: int, like: Tensor) -> Tensor:
    """[d, d]: a step along each axis."""
    return (numbers(dim, like)[:, None] == numbers(dim, like)).long()


def _above(energy: Callable[..., Tensor], floor: Tensor) -> Callable[..., Tensor]:
    return lambda x, residual: energy(x, residual) + floor
