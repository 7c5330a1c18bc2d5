"""`Solution`: a solved field, with its values, totals and files. Equations may subclass it."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, Self, cast

import torch
from torch import Tensor

from geometry_models import GeometryWarning
from geometry_models.support.files import PathLike
from geometry_models.support.precision import with_precise_backward
from geometry_models.support.tensors import IS_CALLED_BY_SOLVER, as_points
from geometry_models.surfaces.faces import FaceSet

from ..discretisations.cut import PiecewiseField
from ..fields.arrays import Cells, Reader, checked_box, checked_shape, on_cells
from ..fields.components import FirstComponent, component
from ..fields.outside import checked_fill, far_point, is_in_or_on
from ..fields.record import Field, Record
from ..fields.window import Window
from ..forms.quantities import point_text, raise_at_first, raw_values
from ..forms.regions import Place, Region, checked_region
from ..io import arrays, storage
from ..io.export import export
from ..io.formats import EXPORTS, PAGE, SCANS, SOLUTION, holds_arrays, suffix_of, tagged
from ..io.page.scenes import Frame, Scene, solution_scene
from ..io.sampling import MOST_POINTS, View
from .result import Request, Summary, number_rows, summarise
from .shown import Shown, save_page

#: A point this near to the solid, as a share of its longest side, counts as on its surface.
_SURFACE_MARGIN = 3e-3
#: By default, a file of arrays has at least this many cells along its longest side.
_FEWEST_CELLS = 64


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

    def __call__(self, points: Any, outside: float | None = None) -> Tensor:
        """[N]: u at the points.

        outside: the value to give at points that are neither in the solid nor on its surface.
            Without it they get finite numbers with no meaning, and a `GeometryWarning` tells of
            any that lie well outside.
        """
        return self._at("u", points, outside)

    def gradient(self, points: Any, outside: float | None = None) -> Tensor:
        """[N, d]: the gradient of u; [N, m, d] if u has m components. `outside` is as for u."""
        return self._at("gradient", points, outside)

    @torch.no_grad()
    def contains(self, points: Any) -> Tensor:
        """[N]: whether each point is in the solid, as the solver saw it."""
        return self._record.field.contains(self._checked(points))

    def integral(self) -> Tensor:
        """The integral of u over the solid."""
        return self._result(self._record.sums.totals.integral)

    def volume(self) -> Tensor:
        """The volume of the solid that was solved on, without the loose pieces that were left out.
        In 2D it is the area."""
        if (volume := self._record.sums.totals.volume) is None:
            raise ValueError("The file is older than volume(), and lacks it. Solve and save again.")
        return self._result(volume)

    def max(self) -> Tensor:
        """The largest value of u."""
        return self._result(self._record.sums.totals.largest)

    def flux(self, on: Place = None) -> Tensor:
        """The total that leaves the solid through a part of its boundary, such as a power.

        on: a side such as "xmin", a part's faces, or a geometry that encloses that part of the
            boundary. By default it is the whole boundary.
        """
        field, box = self._record.field, self._record.field.box
        on = checked_region(on, box.shape[1])
        if isinstance(field, PiecewiseField) and isinstance(on, FaceSet) and field.is_buried(on):
            raise ValueError(
                "Those faces lie wholly within a joint, and flux is that through the boundary. "
                "What crosses a joint is the source on one side, less the flux of that side."
            )
        return self._result(self._record.sums.flux(on, box))

    def save(self, path: PathLike) -> None:
        """Write the one file that `itd_torch.load` reads."""
        storage.save(self._record, path)

    def export(
        self,
        path: PathLike,
        field: str | Sequence[str] | None = None,
        *,
        window: Any = None,
        grid: int | Sequence[int] | None = None,
        outside: float = 0,
    ) -> None:
        """Write .vti, .nii, .nii.gz or .nrrd (volumes), .vtp or .ply (surfaces), .npz or
        .safetensors (arrays), .png or .html.

        field: a name or a list of names, as `sample` takes them. Arrays hold these, and NIfTI and
            NRRD one; by default u. VTK and PLY files get them beside their usual fields.
        window: a lower and an upper corner, which keep the file to a part of the solid. For arrays
            it is the box that the cells divide, which may be larger than `bounds`.
        grid: the cells of the arrays along each axis, or one number for all. The default is a
            scan's own voxels, or else as many cells as show the solution. Without a `grid`,
            .safetensors holds the solution itself, as `save` writes it.
        outside: the value of the arrays outside the solid. Their "mask" tells where that is.
        """
        suffix = suffix_of(Path(path), (*EXPORTS, *SOLUTION))
        names = field_names("u" if field is None else field)
        if holds_arrays(suffix, grid):
            cells = self._cells(grid, window)
            readers, fill = self._named(names), checked_fill(outside)
            with torch.no_grad():
                sampled = on_cells(self._record.field, readers, cells, fill, torch.float32)
            arrays.write(path, sampled, cells, self._record.frame)
            return
        if grid is not None:
            raise ValueError(f"grid goes with .npz and .safetensors, not with {suffix}.")
        view, names = self._in_window(window), self._as_shown(names)
        if suffix == ".png":
            self.plot(path, window=window)
        elif suffix == PAGE:
            save_page(self._scene(window), path)
        elif suffix in SOLUTION:
            self.save(path)
        else:
            view, frame = self._with_fields(view, names), self._record.frame
            if suffix in SCANS and (
                len(names) > 1 or names[0] not in (view.name, *view.everywhere)
            ):
                raise ValueError(
                    f"{suffix} holds one field, and no gradient, so not {', '.join(names)}. Write "
                    "a file for each, or all to .npz."
                )
            if frame is not None and window is not None:  # The unit holds, but not the voxels.
                frame = replace(frame, affine=[], shape=[])
            export(view, frame, path, names[0])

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
        """Several fields get a NIfTI or NRRD file each, which ends in the field's name."""
        suffix, files = suffix_of(path), {path: request.fields}
        if suffix in SCANS and len(names := self._as_shown(request.fields or ["u"])) > 1:
            files = {tagged(path, name): [name] for name in names}
        grid = request.grid if holds_arrays(suffix, request.grid) else None
        for file, fields in files.items():
            self.export(file, fields, window=request.window, grid=grid, outside=request.outside)
        return list(files)

    def _readers(self) -> dict[str, Reader]:
        """Each field that can be asked for by name, as a function of `_checked` points."""
        field = self._record.field
        data = {name: partial(self._datum, name) for name in self._record.data}
        return {"u": field.values, "gradient": field.gradients, **data}

    def _datum(self, name: str, points: Tensor) -> Tensor:
        """[N]: one of the problem's own data."""
        if (quantity := self._record.data[name]) is None:
            raise ValueError(
                f"A saved solution does not keep the {name}. Ask for it right after the solve."
            )
        return raw_values(quantity, points, name)

    def _named(self, names: Sequence[str]) -> dict[str, Reader]:
        """The `_readers` of the user's names."""
        readers = self._readers()
        if unknown := [name for name in names if name not in readers]:
            raise ValueError(f"field must be one of {', '.join(readers)}, not {unknown[0]!r:.60}.")
        return {name: readers[name] for name in names}

    def _at(self, name: str, points: Any, outside: float | None) -> Tensor:
        """The field of this name at the user's points."""
        places, read = self._checked(points), self._readers()[name]
        if outside is None:
            self._warn_if_outside(places, stacklevel=4)
            return self._result(read(places))
        fill, is_kept = checked_fill(outside), is_in_or_on(self._record.field, places)
        # Only the points that are kept are read, or else any one, which tells the shape.
        kept = read(places[is_kept] if is_kept.any() else self.bounds[:1])[: int(is_kept.sum())]
        filled = kept.new_full((len(places), *kept.shape[1:]), fill)
        return self._result(filled.index_put((is_kept,), kept))

    def _warn_if_outside(self, points: Tensor, stacklevel: int) -> None:
        """Warn of points [N, d] well outside the solid, unless they are those of another solve."""
        if not IS_CALLED_BY_SOLVER.get() and (point := far_point(self._record, points)) is not None:
            warnings.warn(
                f"Some points, such as {point_text(point)}, lie well outside the solid, where the "
                "solution means nothing. Check their units, keep those that `contains` accepts, or "
                "give a value for them with `outside`.",
                GeometryWarning,
                stacklevel=stacklevel,
            )

    def _cells(self, grid: Any, window: Any) -> Cells:
        """The cells of a file of arrays, for the arguments of `export`."""
        field, frame, bounds = self._record.field, self._record.frame, self.bounds
        if grid is None and window is None and frame is not None and frame.shape:
            return Cells(bounds.new_tensor(frame.affine), tuple(frame.shape))
        box = bounds if window is None else checked_box(window, "window", bounds)
        if grid is None:
            counts = box.new_tensor(field.resolution) * box.diff(dim=0)[0] / bounds.diff(dim=0)[0]
            counts = counts * (_FEWEST_CELLS / counts.max()).clamp_min(1)
            grid = (
                counts * (MOST_POINTS / counts.prod()).clamp_max(1) ** (1 / len(counts))
            ).round()
            grid = grid.clamp_min(1).long()
        return Cells.in_box(box, checked_shape(grid, "grid", box.shape[1]))

    def _on_cells(self, cells: Cells, names: Sequence[str], fill: float) -> dict[str, Tensor]:
        """[C, *shape] for each of the named fields, and the mask of the solid."""
        sampled = on_cells(self._record.field, self._named(names), cells, fill, self._record.dtype)
        return {name: with_precise_backward(x) for name, x in sampled.items()}

    def _as_shown(self, names: Sequence[str]) -> list[str]:
        """The user's names of fields, checked, as volumes and surfaces call them."""
        view = self._view()
        self._named([name for name in names if name not in (view.name, *view.everywhere)])
        return [view.name if name == "u" else name for name in names]

    def _with_fields(self, view: View, names: Sequence[str]) -> View:
        """The view with those scalars among the `names` that it lacks."""
        readers, known = self._readers(), (view.name, "gradient", *view.everywhere)

        def read(name: str, points: Tensor) -> Tensor:
            # Volumes reach a little past the solid, where the problem's data may be undefined.
            return readers[name](points).nan_to_num(0, 0, 0)

        added = {name: partial(read, name) for name in names if name not in known}
        return replace(view, everywhere=view.everywhere | added)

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
        values = self._result(self._record.field.values(places)).reshape(len(places), -1).tolist()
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


def field_names(fields: Any) -> list[str]:
    """The user's name of a field, or list of them, as a list without repeats."""
    names = [fields] if isinstance(fields, str) else fields
    if not (isinstance(names, list | tuple) and names and all(isinstance(x, str) for x in names)):
        raise ValueError(f'Fields are chosen by a name or a list, as in ["u"]; not {fields!r:.60}.')
    return list(dict.fromkeys(names))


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
