"""Where a form's data may follow time, the temperature or parameters; and its forms at given
values of the parameters."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from geometry_models.support.tensors import uniform

from .nonlinear import is_nonlinear
from .quantities import number, placeholders, raw_values, substituted
from .varying import InTime, OfTemperature, Parameter
from .weak_form import Change, Datum, WeakForm


def parameters_of(data: Iterable[Datum]) -> list[Parameter]:
    """The distinct parameters in these data, in the order in which they appear."""
    by_name: dict[str, Parameter] = {}
    for x in (x for quantity, _ in data for x in placeholders(quantity)):
        if isinstance(x, Parameter) and by_name.setdefault(x.name, x).identity != x.identity:
            raise ValueError(
                f"{x!r} and {by_name[x.name]!r} share a name. Give them one range, or two names."
            )
    return list(by_name.values())


def check_placeholders(form: WeakForm) -> None:
    """Refuses a placeholder that stands where no analysis can take it.

    A `Parameter` may be any part of a steady, linear problem's data. An `InTime` must be a whole
    load of a problem in time, and an `OfTemperature` the one conductivity.
    """
    is_steady_and_linear = form.evolution is None and not is_nonlinear(form)
    allowed = {
        InTime: form.loads if form.evolution else [],
        OfTemperature: [x for x, _ in form.moduli if len(form.moduli) == form.components == 1],
    }
    for datum in [*form.data, *([form.evolution.initial] if form.evolution else [])]:
        for placeholder in placeholders(datum.quantity):
            places = allowed.get(type(placeholder), [])
            is_in_place = placeholder is datum.quantity and any(x is datum for x in places)
            if not (is_steady_and_linear if isinstance(placeholder, Parameter) else is_in_place):
                raise ValueError(f"{datum.name} cannot be as it is given. {placeholder.misuse}")
    parameters_of(form.data)


class Sweep:
    """A form with P parameters. One that is in both the operator and the loads is set apart in
    each, so that the operator and the loads are both linear in their own values."""

    def __init__(self, form: WeakForm) -> None:
        self.parameters = parameters_of(form.data)
        self._names = [x.name for x in self.parameters]
        #: The positions of the parameters that are in the operator, and of those in the loads.
        self.in_operator, self.in_loads = (
            [self._names.index(x.name) for x in parameters_of(data)]
            for data in (form.coefficients, form.loads)
        )
        conditions = [
            replace(x, is_plain_robin=bool(x.stiffness and placeholders(x.stiffness.quantity)))
            for x in form.conditions
        ]
        self.form = replace(form, conditions=conditions)
        self._lows = [x.low for x in self.parameters]
        self._highs = [x.high for x in self.parameters]
        middles = self.values(number(0.5).expand(1, len(self._lows)))[0].tolist()
        self.form.typical_moduli = self.form_at(middles, middles).moduli

    def values(self, shares: Tensor) -> Tensor:
        """[N, P]: the values at shares [N, P] of the ranges. Positive ones go by logarithms."""
        low, high = shares.new_tensor([self._lows, self._highs])
        shares = shares.clamp(0, 1)
        return torch.where(low > 0, low * (high / low) ** shares, low.lerp(high, shares))

    def form_at(self, operator: Sequence[float], loads: Sequence[float]) -> WeakForm:
        """The form with these P values in its operator, and those in its loads."""

        def setter(values: Sequence[float]) -> Change:
            by_name = dict(zip(self._names, values, strict=True))
            return partial(substituted, value_of=lambda x: number(by_name[x.name]))

        # A modulus among the data of the stress must have the value that it has in the operator.
        tied = [(operator if k in self.in_operator else loads)[k] for k in range(len(loads))]
        form = self.form.mapped(setter(operator), setter(loads))
        return replace(form, stress=self.form.mapped(setter(operator), setter(tied)).stress)

    def corner_forms(self) -> list[list[WeakForm]]:
        """A row for each operator, with a column for each load.

        Both begin with all parameters low, and then have each high in its turn. With three or more
        in the operator, further rows have each low while the others are high.
        """
        operators = [self._lows, *_in_turn(self._lows, self._highs, self.in_operator)]
        if len(self.in_operator) > 2:
            operators += _in_turn(self._highs, self._lows, self.in_operator)
        loads = [self._lows, *_in_turn(self._lows, self._highs, self.in_loads)]
        return [[self.form_at(operator, load) for load in loads] for operator in operators]

    def check_linear(self, points: Tensor) -> None:
        """Refuses a datum that is not linear in the parameters at these points [n, d].

        Its values at the corners of the ranges must predict that at a random place within them.
        """
        shares = uniform(len(self._names), seed=15, like=points) / 2 + 0.25
        within = points.new_tensor(self._lows).lerp(points.new_tensor(self._highs), shares).tolist()
        rows = [self._lows, *_in_turn(self._lows, self._highs, range(len(shares))), within]
        for datum, *versions in zip(
            self.form.data, *(self.form_at(x, x).data for x in rows), strict=True
        ):
            if names := [x.name for x in parameters_of([datum])]:
                values = torch.stack([raw_values(x, points, name) for x, name in versions]).detach()
                miss = values[0] + shares @ (values[1:-1] - values[0]) - values[-1]
                # A miss of under a millionth of the values is rounding.
                if (miss.abs() > 1e-6 * values.abs().amax(0)).any():
                    raise ValueError(
                        f"{datum.name} is not linear in {' and '.join(names)}. Make the product or "
                        "the function itself the Parameter."
                    )


def _in_turn(base: list[float], other: list[float], positions: Iterable[int]) -> list[list[float]]:
    """For each position, a copy of `base` that has the value of `other` there."""
    return [[*base[:k], other[k], *base[k + 1 :]] for k in positions]
