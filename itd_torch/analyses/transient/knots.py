"""The knots of L signals: times between which all of them are linear, to a given accuracy.

The signals are probed densely, and each span whose middle is off its chord is bisected, which also
locates jumps. The method of Douglas and Peucker then keeps only the samples that are needed.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from geometry_models.support.indexing import extremes, take, where
from geometry_models.support.tensors import uniform

from ...forms.varying import Curve, interpolated

#: The signals are first probed at this many times. A pulse between two probes is missed.
_PROBES = 1 << 15
#: While the knots are many for the probes, those are multiplied, up to this number.
_MOST_PROBES = 1 << 21
#: A jump is located to this share of the duration.
_SHARPEST = 1e-10
#: Signals that need more knots than this are refused.
_MOST_KNOTS = 500_000


def values_of(curves: Sequence[Curve], times: Tensor) -> Tensor:
    """[T, L]: the signals at times [T], checked to be finite. L may be 0."""
    values = torch.stack([times, *(curve(times) for curve in curves)], 1)[:, 1:]
    if not values.isfinite().all():
        time = times[~values.isfinite().all(1)][0]
        raise ValueError(f"InTime is NaN or infinite at the time {time:g}; it must be finite.")
    return values


@torch.no_grad()
def knots_of(curves: Sequence[Curve], duration: Tensor, accuracy: float) -> Tensor:
    """[T], from 0 to the duration. `accuracy` is relative to how much each signal varies."""
    probes = _PROBES if curves else 2
    while True:
        knots = _simplified(*_sampled(curves, duration, probes, accuracy))
        # With over eight probes a knot the signals count as resolved. Otherwise more are tried.
        if len(knots) < probes / 8 or not curves:
            return knots
        if len(knots) > _MOST_KNOTS or probes >= _MOST_PROBES:
            raise ValueError(
                "InTime changes too often within the duration to be followed. Shorten the "
                "duration, or give the mean over each cycle."
            )
        probes *= 4


def _sampled(
    curves: Sequence[Curve], duration: Tensor, count: int, accuracy: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Probes `count` times and bisects. Returns the sorted times [T], the values there [T, L], and
    the errors that are allowed there [T, L]."""
    # Uneven probes cannot fall in with a cycle.
    probes = (duration.new_tensor(range(count)) + uniform(count, seed=15, like=duration)) / count
    corners = torch.cat(
        [duration.new_tensor([0, 1]) * duration, *(x.knots.to(duration) for x in curves)]
    )
    # A table may jump at a row, so it is also read just before each.
    times = torch.cat([probes * duration, corners, corners[2:] - _SHARPEST * duration])
    times = times.clamp(0 * duration, duration).unique()
    values = values_of(curves, times)
    median = values.median(0)[0]
    # The mean deviation, and not the range: a tall pulse must not hide what goes on beside it.
    typical = (values - median).abs().mean(0) + 1e-10 * median.abs()

    def allowed(at: Tensor) -> Tensor:
        return accuracy * (typical + (at - median).abs()) / 2 + 1e-300

    samples = [(times, values)]
    left, right, at_left, at_right = times[:-1], times[1:], values[:-1], values[1:]
    # Intervals are bisected until all are straight, or the samples reach their limit.
    while len(left) and sum(len(x) for x, _ in samples) < 8 * _MOST_PROBES:
        middle = (left + right) / 2
        at_middle = values_of(curves, middle)
        is_off = ((at_middle - (at_left + at_right) / 2).abs() > allowed(at_middle) / 4).any(1)
        rows = where(is_off & (right - left > 2 * _SHARPEST * duration))
        left, right, middle, at_left, at_right, at_middle = (
            take(x, rows) for x in (left, right, middle, at_left, at_right, at_middle)
        )
        samples.append((middle, at_middle))
        left, right = torch.cat([left, middle]), torch.cat([middle, right])
        at_left, at_right = torch.cat([at_left, at_middle]), torch.cat([at_middle, at_right])
    times, values = map(torch.cat, zip(*samples, strict=True))
    times, order = times.sort()
    return times, take(values, order), allowed(take(values, order))


def _simplified(times: Tensor, values: Tensor, allowed: Tensor) -> Tensor:
    """The times that Douglas and Peucker's method keeps. It splits all spans at once."""
    # Samples on a straight line are dropped first. Most of those of a table are.
    shares = ((times[1:-1] - times[:-2]) / (times[2:] - times[:-2]))[:, None]
    bends = (values[:-2].lerp(values[2:], shares) - values[1:-1]).abs()
    is_straight = (bends <= 1e-14 * values[1:-1].abs()).all(1)
    rows = where(torch.nn.functional.pad(~is_straight, (1, 1), value=True))
    times, values, allowed = (take(x, rows) for x in (times, values, allowed))
    is_kept = torch.zeros_like(times, dtype=torch.bool)
    is_kept[0] = is_kept[-1] = True
    while values.shape[1]:
        kept, spans = where(is_kept), is_kept.cumsum(0) - 1
        errors = ((interpolated(times, times[kept], values[kept]) - values).abs() / allowed).amax(1)
        worst = extremes(errors, spans, len(kept), "amax")
        if not (worst > 1).any():
            break
        is_kept |= (errors == take(worst, spans)) & (errors > 1)
        # A long span is halved too, or its cycles would be peeled off one by one.
        is_long = (worst[:-1] > 1) & (kept.diff() > 64)
        is_kept[((kept[1:] + kept[:-1]) // 2)[is_long]] = True
    return times[is_kept]
