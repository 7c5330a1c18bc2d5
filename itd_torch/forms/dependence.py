"""Where a form's data may depend on time, the temperature and parameters."""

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
    found: dict[str, Parameter] = {}
    for quantity, _ in data:
        for own in (x for x in placeholders(quantity) if isinstance(x, Parameter)):
            if found.setdefault(own.name, own).identity != own.identity:
                raise ValueError(
                    f"{own!r} and {found[own.name]!r} share a name. Give them one range, or two "
                    "names."
                )
    return list(found.values())


def check_placeholders(form: WeakForm) -> None:
    is_steady_and_linear = form.evolution is None and not is_nonlinear(form)
    allowed = {
        InTime: form.loads if form.evolution else [],
        OfTemperature: [x for x, _ in form.moduli if len(form.moduli) == form.components == 1],
    }
    for datum in [*form.data, *([form.evolution.initial] if form.evolution else [])]:
        for own in placeholders(datum.quantity):
            is_whole = own is datum.quantity and any(x is datum for x in allowed.get(type(own), []))
            if not (is_steady_and_linear if isinstance(own, Parameter) else is_whole):
                raise ValueError(f"{datum.name} cannot be as it is given. {own.misuse}")
    parameters_of(form.data)


class Sweep:
    """A form's parameters. One that is in both the operator and the loads counts as two."""

    def __init__(self, form: WeakForm) -> None:
        self.parameters = parameters_of(form.data)
        self._names = [x.name for x in self.parameters]
        self.in_operator, self.in_loads = (
            [self._names.index(x.name) for x in parameters_of(data)]
            for data in (form.coefficients, form.loads)
        )
        walls = [
            replace(x, is_plain_robin=bool(x.stiffness and placeholders(x.stiffness.quantity)))
            for x in form.conditions
        ]
        self.form = replace(form, conditions=walls)

    def values(self, shares: Tensor) -> Tensor:
        """[N, P], at these shares of the ranges: of their logarithms, where they have any."""
        low, high = shares.new_tensor([[x.low, x.high] for x in self.parameters]).T
        shares = shares.clamp(0, 1)
        return torch.where(low > 0, low * (high / low) ** shares, low.lerp(high, shares))

    def form_at(self, operator: Sequence[float], loads: Sequence[float]) -> WeakForm:
        def setter(values: Sequence[float]) -> Change:
            given = dict(zip(self._names, values, strict=True))
            return partial(substituted, value_of=lambda x: number(given[x.name]))

        # What the stress needs of a modulus must go with the operator.
        tied = [(operator if k in self.in_operator else loads)[k] for k in range(len(loads))]
        found = self.form.mapped(setter(operator), setter(loads))
        return replace(found, stress=self.form.mapped(setter(operator), setter(tied)).stress)

    def corner_forms(self) -> list[list[WeakForm]]:
        """By operator and by load: all parameters low, and then each high in its turn. With three
        or more in the operator, each is also low while the others are high."""
        lows, highs = [x.low for x in self.parameters], [x.high for x in self.parameters]

        def turns(own: list[float], other: list[float], positions: list[int]) -> list[list[float]]:
            return [[*own[:k], other[k], *own[k + 1 :]] for k in positions]

        operators = [lows, *turns(lows, highs, self.in_operator)]
        operators += turns(highs, lows, self.in_operator) if len(self.in_operator) > 2 else []
        loads = [lows, *turns(lows, highs, self.in_loads)]
        return [[self.form_at(operator, load) for load in loads] for operator in operators]

    def check_linear(self, points: Tensor) -> None:
        """At some points of the solid."""
        count = len(self.parameters)
        shares = uniform(count, seed=15, like=points) / 2 + 0.25
        lows = [x.low for x in self.parameters]
        rows = [lows, *([*lows[:k], x.high, *lows[k + 1 :]] for k, x in enumerate(self.parameters))]
        rows.append(
            [
                x.low + s * (x.high - x.low)
                for x, s in zip(self.parameters, shares.tolist(), strict=True)
            ]
        )
        for datum, *versions in zip(
            self.form.data, *(self.form_at(x, x).data for x in rows), strict=True
        ):
            if own := parameters_of([datum]):
                values = torch.stack([raw_values(x, points, name) for x, name in versions]).detach()
                miss = values[0] + shares @ (values[1:-1] - values[0]) - values[-1]
                if (miss.abs() > 1e-6 * values.abs().amax(0)).any():
                    raise ValueError(
                        f"{datum.name} is not linear in {' and '.join(x.name for x in own)}. Make "
                        "the product or the function itself the Parameter."
                    )
