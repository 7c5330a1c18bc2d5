"""A heat problem in time as a few loads, each times a signal; and the instants to look at."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ...fields.history import History
from ...forms.quantities import Quantity, combined, nearest_to_zero, number, raw_values
from ...forms.varying import InTime, Product
from ...forms.weak_form import Datum, WeakForm
from .knots import knots_of, values_of

#: A signal's error between its knots, as a share of `tol`.
_SIGNAL_SHARE = 0.05
#: Of the duration: a signal that could cross its whole range in less makes a step.
_STEP = 1 / 300
#: Of the span after a step in which `tol` does not hold: what modes are still made for.
_EARLIEST = 0.03
#: That are looked at.
_MOST_STEPS, _MOST_KNOTS, _EVEN = 18, 100, 16


class Instants(NamedTuple):
    times: Tensor
    ages: Tensor  # since the last step
    is_checked: Tensor  # whether `tol` holds


class Schedule:
    """The first of `forms` has the loads at the time 0, and the last the initial heat as its
    source. Each between is scaled by a signal, which starts from 0."""

    def __init__(self, form: WeakForm, points: Tensor, tol: float) -> None:
        """`points` are some of the solid."""
        assert form.evolution is not None
        ((capacity, _),) = form.mass
        self.duration, initial = form.evolution
        timed = (x for x, _ in form.loads if isinstance(x, InTime))
        products = list({id(own): own for x in timed for own in x._products}.values())
        curves = [product.signal for product in products]
        times = knots_of(curves, points.new_tensor(self.duration), _SIGNAL_SHARE * tol)
        values = values_of(curves, times)
        self.signals = History.through(times, functional.pad(values - values[0], (1, 0), value=1))
        starts = {id(product): x for product, x in zip(products, values[0], strict=True)}

        def at_first(quantity: Quantity) -> Quantity:
            if not isinstance(quantity, InTime):
                return quantity
            total: Quantity = number(0).to(points)
            for product in quantity._products:
                total = combined(torch.addcmul, total, starts[id(product)], product.profile)
            return total

        def only(product: Product | None) -> WeakForm:
            def own(quantity: Quantity) -> Quantity:
                count = sum(x is product for x in getattr(quantity, "_products", ()))
                return (
                    combined(torch.mul, product.profile, number(count))
                    if product and count
                    else number(0)
                )

            return form.mapped(lambda x: x, own)

        given = raw_values(initial.quantity, points, initial.name).nan_to_num(0, 0, 0)
        level = nearest_to_zero(given)
        #: What the fields are less of.
        self.level = (form.potential.of(level) if form.potential else level).detach()
        self.begins_uniform = isinstance(initial.quantity, Tensor)
        heat = combined(
            lambda c, u: c * (u - self.level.to(u)), capacity.quantity, initial.quantity
        )
        self.forms = [form.mapped(lambda x: x, at_first), *map(only, [*products, None])]
        self.forms[-1].source = (Datum(heat, initial.name),)
        self._steps = self._find_steps()

    @property
    def offsets(self) -> Tensor:
        return functional.pad(self.level.view(1, 1), (0, 0, 0, len(self.forms) - 1))

    def _find_steps(self) -> Tensor:
        times, values = self.signals.times, self.signals.signals.detach()
        limits = (values.amax(0) - values.amin(0)) * times.diff()[:, None] / (_STEP * self.duration)
        is_steep = (values.diff(dim=0).abs() > limits).any(1)
        return torch.cat([times[:1], times[1:-1][is_steep[1:] & ~is_steep[:-1]]])

    def unchecked(self, window: float) -> Tensor:
        """[B, 2]: from each step until `window` later, or until the next step."""
        ends = functional.pad(self._steps[1:], (0, 1), value=self.duration)
        return torch.stack([self._steps, ends.minimum(self._steps + window)], 1)

    def instants(self, window: float) -> Instants:
        spans, knots = self.unchecked(window), self.signals.times
        chosen = spans[_spread(len(spans), _MOST_STEPS, knots)]
        reaches = chosen.diff() * knots.new_tensor([_EARLIEST, 0.1, 0.3, 1, 3, 10, 30])
        parts = [(chosen[:, :1] + reaches).flatten(), chosen.flatten()]
        parts += [knots[_spread(len(knots), _MOST_KNOTS, knots)]]
        parts += [knots.new_tensor(range(_EVEN + 1)) * self.duration / _EVEN]
        times = torch.cat(parts).clamp_max(self.duration).unique()
        start, end = spans[(torch.searchsorted(self._steps, times) - 1).clamp_min(0)].T
        shares = (times - start) / (end - start)
        is_kept = (shares > 0.99 * _EARLIEST) | (times == 0)
        return Instants(*(x[is_kept] for x in (times, times - start, shares > 1 - 1e-6)))


def _spread(count: int, most: int, like: Tensor) -> Tensor:
    """Positions: the first few, the last few, and some between."""
    few = like.new_tensor(range(most // 3))
    # An irrational stride cannot fall in with a cycle.
    found = torch.cat([few, count - 1 - few, (few * 0.618034 + 0.3).frac() * count])
    return found.long().clamp(0, count - 1).unique()
