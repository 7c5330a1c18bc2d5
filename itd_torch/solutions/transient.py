"""The temperature over a span of time."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from geometry_models.support.files import PathLike

from ..fields.history import History
from ..io import series
from ..io.formats import PAGE, suffix_of
from ..io.page.scenes import Frame, Scene, solution_scene
from .base import Solution, point_name
from .separated import SeparatedSolution
from .shown import save_page

#: Even times in a history, and frames in a series.
_TIMES, _FRAMES = 201, 21
_MOST_KNOTS = 4000


class TransientSolution(SeparatedSolution):
    @property
    def _history(self) -> History:
        assert isinstance(self._separated.axis, History)
        return self._separated.axis

    @property
    def duration(self) -> float:
        return float(self._history.times[-1])

    @property
    def _typical(self) -> dict[str, float]:
        return {"time": self.duration}

    def at(self, time: Any = None, **others: Any) -> Solution:
        """The solution at any time from 0 to the duration."""
        if others or time is None:
            raise ValueError("at needs a time and nothing else, as in u.at(time=1).")
        given, spans = self._one(time, "time", 0, self.duration), self._history.unchecked
        early = spans[(spans[:, 0] < given) & (given < spans[:, 1] - 1e-6 * spans.diff()[:, 0])]
        warnings = [
            f"This instant follows the step at the time {start:g} so closely that tol may not hold "
            f"near the walls; it does from {end:g} on."
            for start, end in early.tolist()
        ]
        return self._at(self._history.weights(given)[0], warnings)

    @property
    def times(self) -> Tensor:
        """[T]: enough to draw its course by. They are even, and more follow each step."""
        spans = self._history.unchecked[:_MOST_KNOTS]
        after = spans[:, :1] + spans.diff() * spans.new_tensor([0, 0.1, 0.4, 1])
        knots = self._history.times[: _MOST_KNOTS if len(self._history.times) <= _MOST_KNOTS else 0]
        return (
            torch.cat([self._even(_TIMES), after.flatten(), knots])
            .clamp_max(self.duration)
            .unique()
        )

    def _even(self, count: int) -> Tensor:
        return self._history.times.new_tensor(range(count)) / (count - 1) * self.duration

    def history(self, points: Any, times: Any = None) -> Tensor:
        """[T, N]: u at points [N, d], at these times or else at `times`."""
        sample = Solution(self._separated.sample)
        weights = self._history.weights(self._times(times, self.times))
        return sample._result(self._separated.values(sample._checked(points), weights))

    def _times(self, given: Any, default: Tensor) -> Tensor:
        if given is None:
            return default
        if not (found := self._within(given, "time", 0, self.duration).flatten()).numel():
            raise ValueError("times is empty; give at least one.")
        return found

    @torch.no_grad()
    def _curves(self, points: Any, times: Any) -> series.Curves:
        """At the points, or without any the largest value."""
        at = self._times(times, self.times)
        if points is None:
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
        return self._times(times, self._even(_FRAMES)).unique().tolist()

    @torch.no_grad()
    def _scene(self, window: Any, times: Any = None) -> Scene:
        frames = [Frame(f"t = {t:.6g}", self.at(t)._in_window(window)) for t in self._frames(times)]
        return solution_scene(frames, self._separated.sample, self.report._rows(), "time")

    def export(  # type: ignore[override]
        self, path: PathLike, *, points: Any = None, times: Any = None, window: Any = None
    ) -> None:
        """Write frames, as .pvd for ParaView or as an .html page; or .csv or .png, the history at
        `points`, and without any that of the largest value. `times` chooses frames or rows."""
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
        """The history, as `export` has it. Returns the matplotlib figure."""
        from ..io.picture import plot_curves  # matplotlib is slow to import

        return plot_curves(self._curves(points, times), path)
