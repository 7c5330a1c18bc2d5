"""The solution of an elastic problem: its displacement, strain, stress and reactions."""

from collections.abc import Sequence
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor
from torch.nn import functional

from geometry_models.support.files import PathLike

from ...fields.arrays import Reader
from ...fields.motion import PROBES, motions
from ...fields.record import StressedField
from ...forms.quantities import raw_values
from ...forms.regions import Place, Region, checked_region, region_text
from ...forms.voigt import VOIGT, von_mises
from ...forms.weak_form import WeakForm
from ...io.sampling import View
from ...linalg.by_solid import BySolid
from ...report import PeakStress
from ...solutions.base import Solution

#: A strain or a turn beyond this is not small, nor is a displacement beyond this share of the size.
_SMALL = 0.05
#: The most matrices whose eigenvalues are found at once, which bounds the workspace on a GPU.
_MATRICES = 1 << 14


class ElasticSolution(Solution, kind="elasticity"):
    """What `solve` gives for `Elasticity`. On points [N, d], it gives the displacement [N, d].

    Results are in the problem's units, hold on the surface too, and have gradients by whatever the
    problem depends on. `max()` is the largest length of the displacement. Each function of
    points takes `outside`, as u itself does.

        u = itd.solve(problem)
        print(u.max(), u.von_mises([[10, 0, 2]]), u.reaction("xmin"), u.max_stress())
    """

    @property
    def _field(self) -> StressedField:
        return cast(StressedField, self._record.field)

    def strain(self, points: Any, outside: float | None = None) -> Tensor:
        """[N, d, d]: the strain at points [N, d], with its thermal part.

        The entries off the diagonal are half the engineering shear.
        """
        return self._at("strain", points, outside)

    def principal_strains(self, points: Any, outside: float | None = None) -> Tensor:
        """[N, d]: the eigenvalues of the strain at points [N, d], falling. Stretch is positive."""
        return self._at("principal_strains", points, outside)

    def stress(self, points: Any, outside: float | None = None) -> Tensor:
        """[N, d, d]: the Cauchy stress at points [N, d]. Tension is positive."""
        return self._at("stress", points, outside)

    def von_mises(self, points: Any, outside: float | None = None) -> Tensor:
        """[N]: the von Mises stress at points [N, d]. In plane strain it counts the stress zz."""
        return self._at("von_mises", points, outside)

    def strain_energy(self, points: Any, outside: float | None = None) -> Tensor:
        """[N]: the strain energy per volume at points [N, d], stress : strain / 2, in the unit of
        stress. A solution with thermal strain raises `ValueError`."""
        return self._at("strain_energy", points, outside)

    def max_stress(self) -> PeakStress:
        """The largest von Mises stress and its place. It has no gradient.

        Its `value` is None if the stress is singular there, or has not settled.
        """
        if self.report.peak_stress is None:
            raise ValueError("A mode's shape has no scale, and so no largest stress.")
        return PeakStress(**self.report.peak_stress)

    def reaction(self, on: Place = None) -> Tensor:
        """[d]: the force that the supports exert on the solid.

        on: a side such as "xmin", faces or a geometry, for the supports there; or None for all.
        """
        box, outflow = self._field.box, self._record.sums.outflow
        assert outflow is not None
        shares = outflow.shares(on := checked_region(on, box.shape[1]), box.detach())
        if on is not None and not shares.any():
            raise ValueError(f"No support lies on {region_text(on)}. Name a place that has one.")
        return self._result(-shares @ outflow.amounts)

    def compliance(self) -> Tensor:
        """The integral of stress : strain, which is the loads' work, in force times length."""
        work = self._record.sums.totals.work
        assert work is not None
        return self._result(work)

    def flux(self, on: Place = None) -> Tensor:
        """Raises `ValueError`: `reaction` takes its place."""
        raise ValueError("An elastic solution has no flux; ask for its reaction.")

    def plot(self, path: PathLike | None = None, *, window: Any = None) -> Any:
        """Draws the von Mises stress on the deformed shape, and returns the matplotlib figure.

        path: a picture to write, if any. window: a lower and an upper corner, to show only a part.
        """
        from ...io.deformed import plot_deformed  # matplotlib is slow to import

        return plot_deformed(self._in_window(window), "von_mises", "von Mises stress", path)

    @torch.no_grad()
    def _strained_volume(self, form: WeakForm) -> float:
        """Roughly the integral of the squared strain, from the energy and the shear modulus."""
        points, energy = self._field.probes(PROBES), self._record.sums.totals.energy
        assert energy is not None
        moduli = (
            raw_values(quantity, points, name).nan_to_num(0, 0, 0).max() * tensor[0, 1, 0, 1].item()
            for (quantity, name), tensor in form.moduli
        )
        return float(energy.clamp_min(0) / (2 * sum(moduli)))

    def _readers(self) -> dict[str, Reader]:
        def principal_strain(k: int, points: Tensor) -> Tensor:
            return self._principal_strains(points)[:, k]

        numbered = enumerate(self._principal_names)
        return super()._readers() | {
            "displacement": self._field.values,
            "strain": self._strains,
            "stress": self._stresses,
            "von_mises": lambda points: von_mises(self._field.stresses(points)),
            "strain_energy": self._strain_energies,
            "principal_strains": self._principal_strains,
            **{name: partial(principal_strain, k) for k, name in numbered},
        }

    def _strains(self, points: Tensor) -> Tensor:
        gradient = self._field.gradients(points)
        return (gradient + gradient.mT) / 2

    def _stresses(self, points: Tensor) -> Tensor:
        places = torch.tensor(VOIGT[points.shape[1]], device=points.device)
        return self._field.stresses(points)[:, places]

    def _principal_strains(self, points: Tensor) -> Tensor:
        parts = self._strains(points).split(_MATRICES)
        return torch.cat([torch.linalg.eigvalsh(x) for x in parts]).flip(1)

    def _strain_energies(self, points: Tensor) -> Tensor:
        totals = self._record.sums.totals
        assert totals.work is not None and totals.energy is not None
        # Older files do not name their data. There, a thermal strain makes these two totals differ.
        differ = (totals.work - totals.energy).abs() > 1e-6 * totals.energy.abs()
        if "temperature" in self._record.data or differ:
            raise ValueError(
                "strain_energy needs a solution without thermal strain. Subtract that from `strain`"
                ", and take half of its product with `stress`."
            )
        return (self._stresses(points) * self._strains(points)).sum((1, 2)) / 2

    @property
    def _principal_names(self) -> list[str]:
        return [f"principal_strain_{k + 1}" for k in range(self._field.box.shape[1])]

    def _as_shown(self, names: Sequence[str]) -> list[str]:
        """The principal strains are no vector in space, so they are shown as scalars."""
        groups = {"principal_strains": self._principal_names}
        return super()._as_shown([part for name in names for part in groups.get(name, [name])])

    def _view(self) -> View:
        """Files have symmetric tensors in VTK's order: xx, yy, zz, xy, yz, xz."""
        field = self._field

        def stress(points: Tensor) -> Tensor:
            voigt = field.stresses(points)
            if points.shape[1] == 3:
                return voigt[:, [0, 1, 2, 5, 3, 4]]
            return functional.pad(voigt[:, [0, 1, 3, 2]], (0, 2))

        def strain(points: Tensor) -> Tensor:
            gradient = functional.pad(field.gradients(points), (0, 3 - points.shape[1]) * 2)
            return (gradient + gradient.mT)[:, [0, 1, 2, 0, 1, 0], [0, 1, 2, 1, 2, 2]] / 2

        readers = {
            "von_mises": lambda x: von_mises(field.stresses(x)),
            "stress": stress,
            "strain": strain,
        }
        return View(field, "displacement", readers, {})

    def _numbers(self) -> dict[str, Any]:
        numbers = {"max": float(self.max()), "compliance": float(self.compliance())}
        return numbers | self._through(None)

    def _through(self, on: Region) -> dict[str, float]:
        forces = self.reaction(on).tolist()
        return {f"reaction_{axis}": force for axis, force in zip("xyz", forces, strict=False)}

    def _review(self) -> list[str]:
        """A warning, if the displacements are too large for a linear theory."""
        if (motion := self._record.motion) is None:
            points = self._field.probes(PROBES)
            moves, slopes = (
                x(points)[:, None] for x in (self._field.values, self._field.gradients)
            )
            (motion,) = motions(moves, slopes, self.bounds, BySolid.one(points))
        travel, slope = motion
        if max(travel, slope) <= _SMALL:
            return []
        return [
            f"The displacements are too large for small strains: they differ by {travel:.2g} of "
            f"the solid's size, with strains or turns of {slope:.2g}. Check the units of the loads "
            "and the material; the result only scales with the loads."
        ]


class CompressedSolution(ElasticSolution, kind="compression"):
    """The solution of a compression test, whose files always hold the strain energy."""

    def _view(self) -> View:
        view = super()._view()
        view.everywhere["strain_energy"] = self._strain_energies
        return view
