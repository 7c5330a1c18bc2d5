"""The result of a problem in time: its instants, histories at points, and series of frames."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from geometry_models.support.files import PathLike

from ..fields.history import History
from ..io import series
from ..io.formats import PAGE, SERIES, holds_solution, suffix_of
from ..io.page.scenes import Frame, Scene, solution_scene
from .base import Solution, point_name
from .result import Request
from .separated import SeparatedSolution
from .shown import save_page

#: The number of evenly spaced instants in a history, by default.
_TIMES = 201
#: The number of frames in a series or on a page, by default.
_FRAMES = 21
#: A history adds instants at the corners of the data in time, and after their steps, up to so many.
_MOST_KNOTS = 4000


class TransientSolution(SeparatedSolution):
    """What `solve` gives for `Heat`: u at every time from 0 to `duration`, in the problem's unit.

    It also has `bounds`, `report` and `save`.

        u = itd.solve(itd.Heat(ball, duration=2, source=1))
        hottest = u.at(time=1.5).max()
        curve = u.history([[0, 0, 0]])  # [T, 1], at u.times
    """

    @property
    def _history(self) -> History:
        """The modes' weights as functions of time."""
        assert isinstance(self._separated.axis, History)
        return self._separated.axis

    @property
    def duration(self) -> float:
        """The last time that was solved for."""
        return float(self._history.times[-1])

    @property
    def _typical(self) -> dict[str, float]:
        """The last instant."""
        return {"time": self.duration}

    def at(self, time: Any = None, **others: Any) -> Solution:
        """The solution at any time from 0 to the duration."""
        if others or time is None:
            raise ValueError("at needs a time and nothing else, as in u.at(time=1).")
        instant = self._one(time, "time", 0, self.duration)
        spans = self._history.unchecked
        early = spans[(spans[:, 0] < instant) & (instant < spans[:, 1] - 1e-6 * spans.diff()[:, 0])]
        warnings = [
            f"This instant follows the step at the time {start:g} so closely that tol may not hold "
            f"near the walls; it does from {end:g} on."
            for start, end in early.tolist()
        ]
        return self._at(self._history.weights(instant)[0], warnings)

    @property
    def times(self) -> Tensor:
        """[T], rising: enough instants to draw a history by. They are evenly spaced, with more at
        the corners of the data and just after each step in them."""
        spans = self._history.unchecked[:_MOST_KNOTS]
        after = spans[:, :1] + spans.diff() * spans.new_tensor([0, 0.1, 0.4, 1])
        knots = self._history.times[: _MOST_KNOTS if len(self._history.times) <= _MOST_KNOTS else 0]
        return (
            torch.cat([self._even(_TIMES), after.flatten(), knots])
            .clamp_max(self.duration)
            .unique()
        )

    def _even(self, count: int) -> Tensor:
        """[count]: evenly spaced times from 0 to the duration."""
        return self._history.times.new_tensor(range(count)) / (count - 1) * self.duration

    def history(self, points: Any, times: Any = None) -> Tensor:
        """[T, N]: u at points [N, d], at these times or else at `times`."""
        sample = Solution(self._separated.sample)
        weights = self._history.weights(self._times(times, self.times))
        places = sample._checked(points)
        sample._warn_if_outside(places, stacklevel=3)
        return sample._result(self._separated.values(places, weights))

    def _times(self, times: Any, default: Tensor) -> Tensor:
        """[T]: the user's times, checked; or the default if there are none."""
        if times is None:
            return default
        if not (checked := self._within(times, "time", 0, self.duration).flatten()).numel():
            raise ValueError("times is empty; give at least one.")
        return checked

    @torch.no_grad()
    def _curves(self, points: Any, times: Any) -> series.Curves:
        """The history of u at each point, or without points that of the largest value of u."""
        at = self._times(times, self.times)
        if points is None:
            # Each instant costs a search of the solid, so many default ones are thinned out.
            at = at[:: 1 + len(at) // (4 * _TIMES)] if times is None else at
            largest = torch.stack([self._separated.largest(x) for x in self._history.weights(at)])
            return series.Curves(at.tolist(), {"max": largest.tolist()})
        sample = Solution(self._separated.sample)
        places = sample._checked(points)
        sample._check_inside(places)
        names = map(point_name, places.tolist())
        return series.Curves(
            at.tolist(), dict(zip(names, self.history(places, at).T.tolist(), strict=True))
        )

    def _frames(self, times: Any) -> list[float]:
        """The rising times of the frames: the user's, or else evenly spaced ones."""
        return self._times(times, self._even(_FRAMES)).unique().tolist()

    def _numbers(self) -> dict[str, float]:
        """The highest value of u over all of the time, and when it occurs."""
        times, values = self._curves(None, None)
        peak, time = max(zip(values["max"], times, strict=True))
        return {"peak": peak, "peak_time": time}

    def _write(self, path: Path, request: Request) -> list[Path]:
        """A series, a picture or a page shows all of the time, unless the latter two are given an
        instant. Any other export holds one instant, by default the last."""
        suffix = suffix_of(path)
        if holds_solution(suffix, request.grid):
            return super()._write(path, request)
        shows_all_times = suffix in SERIES or (suffix in (".png", PAGE) and not request.at)
        if not shows_all_times:
            return self.at(**request.at or self._typical)._write(path, request)
        times = self._even(request.frames) if request.frames and suffix in (".pvd", PAGE) else None
        self.export(path, points=request.probes, times=times, window=request.window)
        return [path]

    @torch.no_grad()
    def _scene(self, window: Any, times: Any = None) -> Scene:
        frames = [Frame(f"t = {t:.6g}", self.at(t)._in_window(window)) for t in self._frames(times)]
        return solution_scene(frames, self._separated.sample, self.report._rows(), "time")

    def export(  # type: ignore[override]
        self, path: PathLike, *, points: Any = None, times: Any = None, window: Any = None
    ) -> None:
        """Write frames (.pvd for ParaView, or an .html page), a history (.csv or .png), or .itd.

        points: [N, d], at which the history is taken. Without any, it is that of the largest value.
        times: those of the frames, or of the history's rows.
        window: a lower and an upper corner, which keep the frames to a part of the solid.
        """
        suffix = suffix_of(Path(path))
        if suffix == ".pvd":
            with torch.no_grad():
                series.write_frames(
                    Path(path),
                    self._frames(times),
                    lambda time, to: self.at(time).export(to, window=window),
                )
        elif suffix == PAGE:
            save_page(self._scene(window, times), path)
        elif suffix == ".csv":
            series.write_table(path, self._curves(points, times))
        elif suffix == ".png":
            self.plot(path, points=points, times=times)
        else:
            super().export(path)

    def plot(self, path: PathLike | None = None, *, points: Any = None, times: Any = None) -> Any:
        """Draw the history, with the arguments of `export`. Returns the matplotlib figure."""
        from ..io.picture import plot_curves  # matplotlib is slow to import

        return plot_curves(self._curves(points, times), path)
