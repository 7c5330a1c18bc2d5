"""`Solution`: a solved field, with its values, totals and files. Equations may subclass it."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, Self, cast

import torch
from torch import Tensor

from geometry_models.support.files import PathLike
from geometry_models.support.precision import with_precise_backward
from geometry_models.support.tensors import as_points

from ..fields.components import FirstComponent, component
from ..fields.record import Field, Record
from ..fields.window import Window
from ..forms.quantities import raise_at_first
from ..forms.regions import Place, Region, checked_region
from ..io import storage
from ..io.export import export
from ..io.formats import EXPORTS, PAGE, SOLUTION, suffix_of
from ..io.page.scenes import Frame, Scene, solution_scene
from ..io.sampling import View
from .result import Request, Summary, number_rows, summarise
from .shown import Shown, save_page

#: A point this near to the solid, as a share of its longest side, counts as on its surface.
_SURFACE_MARGIN = 3e-3


class Solution(Shown):
    """A solved field u, such as a temperature, as `solve` and `load` return it.

    Points are [N, d] tensors, arrays or lists, in the geometry's frame and unit of length. Results
    are tensors on the solution's device, in the units of the problem's data. `report` says how the
    solution was found, and how far it can be trusted.

        u = itd.solve(itd.Poisson(ball, source=6))
        centre, total = u([[0, 0, 0]]), u.integral()
        u.export("u.vti")
    """

    #: The name under which files store its class.
    _kind: ClassVar[str] = "heat"

    def __init__(self, record: Record) -> None:
        self._record = record
        self.report = record.report

    def __init_subclass__(cls, kind: str | None = None) -> None:
        """A subclass that names a `kind` is what `load` gives for its files."""
        if kind is not None:
            cls._kind, _CLASSES[kind] = kind, cls

    @classmethod
    def _solved(cls, record: Record) -> Self:
        """Wrap a field that has just been solved for, and add its `_review` to the warnings."""
        solution = cls(record)
        with torch.no_grad():
            record.report.warnings += solution._review()
        return solution

    @property
    def bounds(self) -> Tensor:
        """[2, d]: the corners of a box that holds the solid."""
        return self._record.field.box.detach().clone()

    def __call__(self, points: Any) -> Tensor:
        """[N]: u at the points. Outside the solid it is finite, but has no physical meaning."""
        return self._result(self._record.field.values(self._checked(points)))

    def gradient(self, points: Any) -> Tensor:
        """[N, d]: the gradient of u; [N, m, d] if u has m components."""
        return self._result(self._record.field.gradients(self._checked(points)))

    @torch.no_grad()
    def contains(self, points: Any) -> Tensor:
        """[N]: whether each point is in the solid, as the solver saw it."""
        return self._record.field.contains(self._checked(points))

    def integral(self) -> Tensor:
        """The integral of u over the solid."""
        return self._result(self._record.sums.totals.integral)

    def max(self) -> Tensor:
        """The largest value of u."""
        return self._result(self._record.sums.totals.largest)

    def flux(self, on: Place = None) -> Tensor:
        """The total that leaves the solid through a part of its boundary, such as a power.

        on: a side such as "xmin", a part's faces, or a geometry that encloses that part of the
            boundary. By default it is the whole boundary.
        """
        box = self._record.field.box
        return self._result(self._record.sums.flux(checked_region(on, box.shape[1]), box))

    def save(self, path: PathLike) -> None:
        """Write the one file that `itd_torch.load` reads."""
        storage.save(self._record, path)

    def export(self, path: PathLike, field: str | None = None, *, window: Any = None) -> None:
        """Write .vti, .nii, .nii.gz or .nrrd (volumes), .vtp or .ply (surfaces), .png or .html.

        NIfTI and NRRD hold one `field`, which by default is u itself. `window`, a lower and an
        upper corner, keeps to a part of the solid.
        """
        suffix = suffix_of(Path(path), (*EXPORTS, *SOLUTION))
        view = self._in_window(window)
        if field not in (None, *(names := [view.name, *view.everywhere])):
            raise ValueError(f"field must be one of {', '.join(names)}, not {field!r:.60}.")
        if suffix == ".png":
            self.plot(path, window=window)
        elif suffix == PAGE:
            save_page(self._scene(window), path)
        elif suffix in SOLUTION:
            self.save(path)
        else:
            export(view, self._record.frame if window is None else None, path, field)

    def plot(self, path: PathLike | None = None, *, window: Any = None) -> Any:
        """Draw slices and, in 3D, a cut-away. Returns the matplotlib figure, and needs no display.

        path: a .png, .jpg, .pdf or .svg file to save it as.
        window: a lower and an upper corner, to draw only that part of the solid.
        """
        from ..io.picture import plot  # matplotlib is slow to import

        return plot(self._in_window(window), path)

    def _summary(self, request: Request) -> Summary:
        numbers = self._numbers() | self._at_places(request.places) | self._probed(request.probes)
        return summarise(numbers, self.report)

    def _write(self, path: Path, request: Request) -> list[Path]:
        self.export(path, request.field, window=request.window)
        return [path]

    def _scene(self, window: Any) -> Scene:
        rows = number_rows(self._numbers())
        frames = [Frame("", self._in_window(window))]
        return solution_scene(frames, self._record, rows + self.report._rows())

    def _in_window(self, window: Any) -> View:
        """Its `_view`, kept to a box if `window` is not None."""
        view = self._view()
        return view if window is None else replace(view, field=Window.of(view.field, window))

    def _view(self) -> View:
        """The fields that its files and pictures hold."""
        field, count = self._record.field, self._record.sums.totals.integral.numel()
        if count == 1:
            return View(field, "u", {}, {"gradient": field.gradients})
        # Components that make no vector in space are shown one by one, and the first as u.
        readers: dict[str, Any] = {f"u_{k}": partial(component, field, k) for k in range(1, count)}
        return View(cast(Field, FirstComponent(field)), "u_0", readers, {})

    def _numbers(self) -> dict[str, Any]:
        """The numbers that the command, a study and the page always give of it."""
        return {**_by_component("integral", self.integral()), "max": float(self.max())}

    def _through(self, on: Region) -> dict[str, float]:
        """The numbers that are given of a part of the boundary."""
        return _by_component("flux", self.flux(on))

    def _at_places(self, places: dict[str, Region]) -> dict[str, float]:
        """The numbers of `_through` at each place, under names such as "flux xmin"."""
        return {
            f"{quantity} {name}": value
            for name, on in places.items()
            for quantity, value in self._through(on).items()
        }

    def _probed(self, points: Any) -> dict[str, float]:
        """u at the points, under names such as "u(0 1 2)", or "u(0 1 2)_x" for a component."""
        if points is None:
            return {}
        self._check_inside(places := self._checked(points))
        values = self(places).reshape(len(places), -1).tolist()
        return {
            point_name(point) + f"_{axis}" * (len(row) > 1): value
            for point, row in zip(places.tolist(), values, strict=True)
            for axis, value in zip("xyz", row, strict=False)
        }

    def _review(self) -> list[str]:
        """Warnings that only the solved field can give."""
        return []

    def __repr__(self) -> str:
        cells = " x ".join(map(str, self.report.cells))
        return f"<Solution by {self.report.solver} on {cells} cells>"

    def _checked(self, points: Any) -> Tensor:
        """The user's points as a tensor [N, d] of the field's own dtype and device."""
        box = self._record.field.box
        tensor = as_points(points, box.shape[1]).to(box)
        if tensor.isnan().any():
            raise ValueError("points holds NaN; give finite coordinates.")
        return tensor

    def _check_inside(self, points: Tensor) -> None:
        """Refuse any of the points [N, d] that is neither in the solid nor on its surface."""
        step = _SURFACE_MARGIN * self.bounds.diff(dim=0).max()
        shifts = torch.cartesian_prod(*[step * points.new_tensor([0, -1, 1])] * points.shape[1])
        is_near = self.contains((points[:, None] + shifts).flatten(0, 1)).view(len(points), -1)
        raise_at_first(~is_near.any(1), points, "There is no solid", "choose a point within it")

    def _result(self, values: Tensor) -> Tensor:
        """A copy for the user, in the dtype that the solve was asked for."""
        return with_precise_backward(values.to(self._record.dtype, copy=True))


#: The class of solution for each `kind` that a record may name.
_CLASSES: dict[str, type[Solution]] = {Solution._kind: Solution}


def _by_component(name: str, values: Tensor) -> dict[str, float]:
    if values.ndim == 0:
        return {name: float(values)}
    return {f"{name}_{k}": value for k, value in enumerate(values.tolist())}


def class_of(record: Record) -> type[Solution]:
    """The class that the record names. If it is unknown, `Solution`, and the report says so."""
    note = (
        f"Its class of solution, {record.kind!r:.60}, is unknown, so it is a plain Solution. "
        "Import the module that defines it, or upgrade itd-torch."
    )
    if record.kind not in _CLASSES and note not in record.report.warnings:
        record.report.warnings.append(note)
    return _CLASSES.get(record.kind, Solution)


def point_name(point: list[float]) -> str:
    """The name of u at a point, such as "u(0 1 2)". It has no commas, to suit a CSV column."""
    return f"u({' '.join(f'{x:.9g}' for x in point)})"
