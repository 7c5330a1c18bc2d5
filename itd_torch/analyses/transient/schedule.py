"""The loads of a heat problem as fixed shapes times signals, and the instants that are checked.

    f(x, t) = f[0](x) + sum over l of (s[l](t) - s[l](0)) f[l](x)

f[0] is the whole load at the time 0, and each product of an `InTime` gives one signal s[l] and one
shape f[l]. Each shape is a weak form of its own, so a discretisation integrates them as columns.

A "step" is the start, or a jump in a signal. The instants crowd after each step, where u changes
on short scales of time.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ...fields.history import History
from ...forms.quantities import Quantity, combined, nearest_to_zero, number, raw_values
from ...forms.varying import Curve, InTime, Product
from ...forms.weak_form import Change, Datum, WeakForm
from .knots import knots_of, values_of

#: Between its knots, a signal may be off by this share of `tol`.
_SIGNAL_SHARE = 0.05
#: A signal makes a step where it would cross its whole range in this share of the duration.
_STEP_TIME = 1 / 300
#: The first instant after a step lies at this share of the delay after which `tol` holds.
_EARLIEST = 0.03
#: The most steps after which instants are placed.
_MOST_STEPS = 18
#: The most knots of the signals that are among the instants.
_MOST_KNOTS = 100
#: Further instants divide the duration into this many equal parts.
_EVEN_PARTS = 16


class Instants(NamedTuple):
    """The T instants that stand for the whole duration."""

    times: Tensor
    #: The time since the last step.
    ages: Tensor
    #: Whether `tol` must hold.
    is_checked: Tensor


class Schedule:
    """The loads and signals of one problem."""

    def __init__(self, form: WeakForm, points: Tensor, tol: float) -> None:
        """points: [n, d], within the solid. The initial field is sampled there."""
        assert form.evolution is not None
        ((capacity, _),) = form.mass
        self.duration, initial = form.evolution
        products = list({id(x): x for load, _ in form.loads for x in _products(load)}.values())
        curves = [product.signal for product in products]
        #: A warning for each table that lies outside the duration, as one of clock times does.
        self.warnings = [*filter(None, dict.fromkeys(_outside(x, self.duration) for x in curves))]
        times = knots_of(curves, points.new_tensor(self.duration), _SIGNAL_SHARE * tol)
        values = values_of(curves, times)
        #: The factors of the loads: 1 for f[0], and then each signal less its first value.
        self.signals = History.through(times, functional.pad(values - values[0], (1, 0), value=1))
        starts = {id(product): x for product, x in zip(products, values[0], strict=True)}

        def at_start(load: Quantity) -> Quantity:
            total = number(0).to(points) if isinstance(load, InTime) else load
            for product in _products(load):
                total = combined(torch.addcmul, total, starts[id(product)], product.profile)
            return total

        level = nearest_to_zero(
            raw_values(initial.quantity, points, initial.name).nan_to_num(0, 0, 0)
        )
        #: The constant that is subtracted from the field, so that errors go by its change.
        self.level = (form.potential.of(level) if form.potential else level).detach()
        self.begins_uniform = isinstance(initial.quantity, Tensor)
        heat = combined(
            lambda c, u: c * (u - self.level.to(u)), capacity.quantity, initial.quantity
        )
        shapes: list[Change] = [at_start, *(partial(_shape, x) for x in [*products, None])]
        #: One for each f[l], and a last one whose only load is the initial heat, as a source.
        self.forms = [form.mapped(lambda x: x, shape) for shape in shapes]
        self.forms[-1].source = (Datum(heat, initial.name),)
        #: [forms, 1]: the constant that is subtracted from each form's field.
        self.offsets = functional.pad(self.level.view(1, 1), (0, 0, 0, len(self.forms) - 1))
        self._steps = self._find_steps()

    def load_factors(self, times: Tensor) -> Tensor:
        """[T, forms]: the factor of each form's load. That of the initial heat is zero."""
        return functional.pad(self.signals.weights(times), (0, 1))

    def _find_steps(self) -> Tensor:
        """[B]: the time 0, and each time at which a signal turns steep."""
        times, values = self.signals.times, self.signals.signals.detach()
        slopes = (values.amax(0) - values.amin(0)) / (_STEP_TIME * self.duration)
        is_steep = (values.diff(dim=0).abs() > slopes * times.diff()[:, None]).any(1)
        return torch.cat([times[:1], times[1:-1][is_steep[1:] & ~is_steep[:-1]]])

    def unchecked(self, delay: float) -> Tensor:
        """[B, 2]: the spans in which `tol` does not hold, from each step until `delay` later or
        until the next step."""
        ends = functional.pad(self._steps[1:], (0, 1), value=self.duration)
        return torch.stack([self._steps, ends.minimum(self._steps + delay)], 1)

    def instants(self, delay: float) -> Instants:
        """Those for a `tol` that holds from `delay` after each step."""
        spans, knots = self.unchecked(delay), self.signals.times
        chosen = spans[_spread(len(spans), _MOST_STEPS, knots)]
        # Instants after each step, in multiples of its unchecked span, about two to a decade.
        ages = chosen.diff() * knots.new_tensor([_EARLIEST, 0.1, 0.3, 1, 3, 10, 30])
        parts = [
            (chosen[:, :1] + ages).flatten(),
            chosen.flatten(),
            knots[_spread(len(knots), _MOST_KNOTS, knots)],
            knots.new_tensor(range(_EVEN_PARTS + 1)) * self.duration / _EVEN_PARTS,
        ]
        times = torch.cat(parts).clamp_max(self.duration).unique()
        start, end = spans[(torch.searchsorted(self._steps, times) - 1).clamp_min(0)].T
        shares = (times - start) / (end - start)
        # The factors 0.99 and 1 - 1e-6 keep rounding from moving an instant past a limit.
        is_kept = (shares > 0.99 * _EARLIEST) | (times == 0)
        return Instants(*(x[is_kept] for x in (times, times - start, shares > 1 - 1e-6)))


def _products(load: Quantity) -> list[Product]:
    """The terms of a load that follows time; none for any other."""
    return load._products if isinstance(load, InTime) else []


def _shape(product: Product | None, load: Quantity) -> Quantity:
    """The part of a load that this product's signal multiplies. For None it is zero."""
    count = sum(x is product for x in _products(load))
    return combined(torch.mul, product.profile, number(count)) if product and count else number(0)


def _spread(count: int, most: int, like: Tensor) -> Tensor:
    """At most `most` of `count` indices: the first few, the last few, and some between."""
    few = like.new_tensor(range(most // 3))
    # An irrational stride cannot fall in with a cycle.
    indices = torch.cat([few, count - 1 - few, (few * 0.618034 + 0.3).frac() * count])
    return indices.long().clamp(0, count - 1).unique()


def _outside(curve: Curve, duration: float) -> str:
    """The warning for a table none of whose times lies within the duration, or else nothing."""
    if not len(curve.knots):
        return ""
    first, last = torch.stack(curve.knots.aminmax()).tolist()
    if first < duration and last > 0:
        return ""
    return (
        f"The table of {curve.name} has times from {first:.10g} to {last:.10g}, and none within "
        f"the duration, 0 to {duration:g}. So its nearest value holds throughout. Count its times "
        "from the start, in the duration's unit."
    )
