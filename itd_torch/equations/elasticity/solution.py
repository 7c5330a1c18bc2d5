"""A solved displacement, and what follows from it."""

from typing import Any, cast

import torch
from torch import Tensor
from torch.nn import functional

from geometry_models.support.files import PathLike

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


class ElasticSolution(Solution, kind="elasticity"):
    """Called on points, it gives the displacement [N, d]. Results hold on the surface too."""

    @property
    def _field(self) -> StressedField:
        return cast(StressedField, self._record.field)

    def strain(self, points: Any) -> Tensor:
        """[N, d, d], with the thermal strain. Shear is half the engineering shear."""
        gradient = self.gradient(points)
        return (gradient + gradient.mT) / 2

    def stress(self, points: Any) -> Tensor:
        """[N, d, d]."""
        points = self._checked(points)
        places = torch.tensor(VOIGT[points.shape[1]], device=points.device)
        return self._result(self._field.stresses(points)[:, places])

    def von_mises(self, points: Any) -> Tensor:
        """[N]. In plane strain it counts the stress across the plane."""
        return self._result(von_mises(self._field.stresses(self._checked(points))))

    def max_stress(self) -> PeakStress:
        """The largest von Mises stress and its place; or that it is singular."""
        if self.report.peak_stress is None:
            raise ValueError("A mode's shape has no scale, and so no largest stress.")
        return PeakStress(**self.report.peak_stress)

    def reaction(self, on: Place = None) -> Tensor:
        """[d]: the force that the supports within `on`, or all of them, exert on the solid."""
        box, outflow = self._field.box, self._record.sums.outflow
        assert outflow is not None
        shares = outflow.shares(on := checked_region(on, box.shape[1]), box.detach())
        if on is not None and not shares.any():
            raise ValueError(f"No support lies on {region_text(on)}. Name a place that has one.")
        return self._result(-shares @ outflow.amounts)

    def compliance(self) -> Tensor:
        """The integral of stress : strain, which is the work of the loads."""
        work = self._record.sums.totals.work
        assert work is not None
        return self._result(work)

    def flux(self, on: Place = None) -> Tensor:
        raise ValueError("An elastic solution has no flux; ask for its reaction.")

    def plot(self, path: PathLike | None = None, *, window: Any = None) -> Any:
        """The von Mises stress on the deformed shape. Returns the matplotlib figure."""
        from ...io.deformed import plot_deformed  # matplotlib is slow to import

        return plot_deformed(self._in_window(window), "von_mises", "von Mises stress", path)

    @torch.no_grad()
    def _mean_strain(self, form: WeakForm) -> float:
        """The order of the elastic strain: from its energy, the shear modulus and its box."""
        points, energy = self._field.probes(PROBES), self._record.sums.totals.energy
        assert energy is not None
        moduli = (
            raw_values(q, points, name).nanmedian() * x[0, 1, 0, 1].item()
            for (q, name), x in form.moduli
        )
        return float(energy.clamp_min(0) / (sum(moduli) * self.bounds.diff(dim=0).prod())) ** 0.5

    def _view(self) -> View:
        field = self._field

        def stress(points: Tensor) -> Tensor:
            found = field.stresses(points)
            if points.shape[1] == 3:
                return found[:, [0, 1, 2, 5, 3, 4]]
            return functional.pad(found[:, [0, 1, 3, 2]], (0, 2))

        def strain(points: Tensor) -> Tensor:
            gradient = functional.pad(field.gradients(points), (0, 3 - points.shape[1]) * 2)
            return (gradient + gradient.mT)[:, [0, 1, 2, 0, 1, 0], [0, 1, 2, 1, 2, 2]] / 2

        readers = {"stress": stress, "strain": strain}
        return View(
            field,
            "displacement",
            {"von_mises": lambda x: von_mises(field.stresses(x)), **readers},
            {},
        )

    def _numbers(self) -> dict[str, Any]:
        found = {"max": float(self.max()), "compliance": float(self.compliance())}
        return {**found, **self._through(None)}

    def _through(self, on: Region) -> dict[str, float]:
        forces = self.reaction(on).tolist()
        return {f"reaction_{axis}": force for axis, force in zip("xyz", forces, strict=False)}

    def _review(self) -> list[str]:
        if (motion := self._record.motion) is None:
            points = self._field.probes(PROBES)
            moves, slopes = self(points)[:, None], self.gradient(points)[:, None]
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
    """That of a compression test, in which all strain is elastic."""

    def strain_energy(self, points: Any) -> Tensor:
        """[N], per volume."""
        return (self.stress(points) * self.strain(points)).sum((1, 2)) / 2

    def _view(self) -> View:
        view = super()._view()
        view.everywhere["strain_energy"] = self.strain_energy
        return view
