"""A nonlinear heat problem as a linear one, and what its walls lose in excess of that."""

import itertools
import operator
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from .kirchhoff import Potential, potential_of
from .quantities import Quantity, combined, number, raw_values
from .varying import Curve, InTime, OfTemperature, Product, as_curve, in_time
from .weak_form import BoundaryCondition, Datum, NonlinearFlux, WeakForm

_INSTANTS = 1025
_FREEZING = 273.15


def is_nonlinear(form: WeakForm) -> bool:
    follows = isinstance(form.moduli[0].datum.quantity, OfTemperature)
    return follows or any(wall.radiates for wall in form.conditions)


def given_temperatures(form: WeakForm, points: Tensor) -> list[tuple[Datum, Tensor]]:
    """The initial and the walls' values, each at some points or times. The first is in force at
    the start."""
    data = [
        datum
        for wall in sorted(form.conditions, key=lambda x: not x.is_dirichlet)
        for datum in wall.value
    ]
    times = points.new_zeros(1)
    if form.evolution is not None:
        data.insert(0, form.evolution.initial)
        times = points.new_tensor(range(_INSTANTS)) * form.evolution.duration / (_INSTANTS - 1)

    def sampled(quantity: Quantity, name: str) -> Tensor:
        if not isinstance(quantity, InTime):
            return raw_values(quantity, points, name)
        parts = [x.signal(times)[:, None] * sampled(x.profile, name) for x in quantity._products]
        return torch.stack(parts).sum(0).flatten()

    found = [(datum, sampled(*datum).detach()) for datum in data]
    return [(datum, values[values.isfinite()]) for datum, values in found]


def linearised(form: WeakForm, points: Tensor) -> WeakForm:
    """About the temperatures that are given at these points of the solid."""
    given = given_temperatures(form, points)
    every = torch.cat([values for _, values in given])
    if any(wall.radiates for wall in form.conditions):
        for (_, name), values in given:
            if (values < 0).any():
                raise ValueError(
                    f"{name} is {values.min():g}, and Radiation needs absolute temperatures. Give "
                    "all of them in kelvin."
                )
        _check_one_scale(given)
    moduli, potential = form.moduli, None
    if isinstance(conductivity := moduli[0].datum.quantity, OfTemperature):
        first = next((values for _, values in given if len(values)), points.new_zeros(1))
        potential, reference = potential_of(conductivity._curve, first.median())
        moduli = [moduli[0]._replace(datum=Datum(reference, "conductivity"))]
        for (_, name), values in given[
            : sum(x.is_dirichlet for x in form.conditions) + bool(form.evolution)
        ]:
            _check_within(potential, values, name)
    hottest = float(every.max()) if len(every) and every.max() > 0 else 1.0
    walls = [_linear_wall(wall, potential, 4 * hottest**3) for wall in form.conditions]
    return replace(form, terms=moduli + form.reactions, conditions=walls, potential=potential)


def _check_one_scale(given: list[tuple[Datum, Tensor]]) -> None:
    levels = [(float(values.mean()), name) for (_, name), values in given if len(values)]
    for (low, one), (high, other) in itertools.combinations(sorted(levels), 2):
        if low > 0 and abs(high - low - _FREEZING) < 1e-4:
            raise ValueError(
                f"{one} is {low:g} and {other[0].lower()}{other[1:]} is {high:g}, which is the "
                "same in Celsius and in kelvin. Radiation needs absolute temperatures only."
            )


def _check_within(potential: Potential, values: Tensor, name: str) -> None:
    low, high = potential.temperatures[[0, -1]].tolist()
    if len(beyond := values[(values < low) | (values > high)]):
        raise ValueError(
            f"{name} reaches {beyond[0]:g}, and the conductivity is positive only from u = "
            f"{low:.4g} to {high:.4g}. Check its formula or table."
        )


def _linear_wall(
    wall: BoundaryCondition, potential: Potential | None, slope: float
) -> BoundaryCondition:
    """`slope` stands in for that of the fourth power."""
    if wall.stiffness is None or not (potential or wall.radiates):
        return wall
    if wall.is_dirichlet:
        assert potential is not None
        return replace(wall, value=(_composed(potential.of, wall.value[0], number(1)),))
    if not wall.radiates:
        return replace(
            wall,
            is_plain_robin=True,
            excess=NonlinearFlux(wall.stiffness, partial(_excess, potential)),
        )
    coefficient, name = wall.stiffness
    return replace(
        wall,
        stiffness=Datum(combined(operator.mul, coefficient, number(slope)), name),
        supply=(_composed(lambda u: u**4 - slope * u, wall.value[0], coefficient),),
        is_plain_robin=True,
        excess=NonlinearFlux(wall.stiffness, partial(_radiated_excess, potential, slope)),
    )


def _excess(potential: Potential | None, values: Tensor) -> Tensor:
    assert potential is not None
    return potential.temperature(values) - values


def _radiated_excess(potential: Potential | None, slope: float, values: Tensor) -> Tensor:
    u = values if potential is None else potential.temperature(values)
    # It must rise below zero too, or Newton's method could not find its way back.
    return u * u.abs() ** 3 - slope * values


def _composed(function: Callable[[Tensor], Tensor], datum: Datum, factor: Quantity) -> Datum:
    """factor * function(datum)."""
    quantity, name = datum
    if not isinstance(quantity, InTime):
        return Datum(combined(lambda x, scale: scale * function(x), quantity, factor), name)
    if (curve := as_curve(quantity)) is None:
        raise ValueError(
            f"{name} varies in both time and space, which Radiation and OfTemperature cannot take. "
            "Divide the wall into regions, each with a value that follows time alone."
        )
    signal = Curve(lambda times: function(curve(times)), curve.name, curve.knots)
    return Datum(in_time(Product(signal, factor)), name)
