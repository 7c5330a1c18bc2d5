"""The times at which signals must be known, so that they are linear in between."""

from collections.abc import Sequence

import torch
from torch import Tensor

from geometry_models.support.indexing import extremes, take, where
from geometry_models.support.tensors import uniform

from ...forms.varying import Curve, interpolated

#: A function is first looked at so often; more often if it has many features.
_PROBES, _MOST_PROBES = 1 << 15, 1 << 21
#: Of the duration: how closely a step is located.
_SHARPEST = 1e-10
_MOST_KNOTS = 500_000


def values_of(curves: Sequence[Curve], times: Tensor) -> Tensor:
    """[T, L]."""
    found = torch.stack([torch.ones_like(times), *(curve(times) for curve in curves)], 1)[:, 1:]
    if not found.isfinite().all():
        time = times[~found.isfinite().all(1)][0]
        raise ValueError(f"InTime is NaN or infinite at the time {time:g}; it must be finite.")
    return found


@torch.no_grad()
def knots_of(curves: Sequence[Curve], duration: Tensor, accuracy: float) -> Tensor:
    """[T], from 0 to the duration."""
    count = _PROBES if curves else 2
    while True:
        times = _needed(*_sampled(curves, duration, count, accuracy))
        if len(times) < count / 8 or not curves:
            return times
        if len(times) > _MOST_KNOTS or count >= _MOST_PROBES:
            raise ValueError(
                "InTime changes too often within the duration to be followed. Shorten the "
                "duration, or give the mean over each cycle."
            )
        count *= 4


def _sampled(
    curves: Sequence[Curve], duration: Tensor, count: int, accuracy: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Times [T], the values there [T, L], and the errors that are allowed there."""
    # Uneven probes cannot fall in with a cycle.
    probes = (duration.new_tensor(range(count)) + uniform(count, seed=15, like=duration)) / count
    given = torch.cat(
        [duration.new_tensor([0, 1]) * duration, *(x.knots.to(duration) for x in curves)]
    )
    times = torch.cat([probes * duration, given, given[2:] - _SHARPEST * duration])
    times = times.clamp(0 * duration, duration).unique()
    values = values_of(curves, times)
    middle = values.median(0)[0]
    # A tall pulse must not hide what goes on between pulses.
    typical = (values - middle).abs().mean(0) + 1e-10 * middle.abs()

    def allowed(found: Tensor) -> Tensor:
        return accuracy * (typical + (found - middle).abs()) / 2 + 1e-300

    found, (left, right), (low, high) = (
        [(times, values)],
        (times[:-1], times[1:]),
        (values[:-1], values[1:]),
    )
    while len(left) and sum(len(x) for x, _ in found) < 8 * _MOST_PROBES:
        centres = (left + right) / 2
        own = values_of(curves, centres)
        is_off = ((own - (low + high) / 2).abs() > allowed(own) / 4).any(1)
        rows = where(is_off & (right - left > 2 * _SHARPEST * duration))
        left, right, low, high, centres, own = (
            take(x, rows) for x in (left, right, low, high, centres, own)
        )
        found.append((centres, own))
        left, right = torch.cat([left, centres]), torch.cat([centres, right])
        low, high = torch.cat([low, own]), torch.cat([own, high])
    times, values = map(torch.cat, zip(*found, strict=True))
    times, order = times.sort()
    return times, take(values, order), allowed(take(values, order))


def _needed(times: Tensor, values: Tensor, allowed: Tensor) -> Tensor:
    """By Douglas and Peucker's method, on all spans at once."""
    shares = ((times[1:-1] - times[:-2]) / (times[2:] - times[:-2]))[:, None]
    bends = (values[:-2].lerp(values[2:], shares) - values[1:-1]).abs()
    is_level = (bends <= 1e-14 * values[1:-1].abs()).all(1)
    rows = where(torch.nn.functional.pad(~is_level, (1, 1), value=True))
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
        # The middle too, or the cycles of a long span would be peeled off one by one.
        is_long = (worst[:-1] > 1) & (kept.diff() > 64)
        is_kept[((kept[1:] + kept[:-1]) // 2)[is_long]] = True
    return times[is_kept]
