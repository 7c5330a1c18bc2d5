"""A nonlinear heat problem as a linear one plus a nonlinear flux through its boundary.

A conductivity k(u) is taken up by Kirchhoff's potential w (see `kirchhoff.py`), in which conduction
is linear. Without one, w is u itself. With a the ambient temperature, the conditions become

    Dirichlet   w = w(value),
    Robin       h (u - a)     = h (w - a)      + h (u(w) - w),
    radiation   c (u^4 - a^4) = c (s w - a^4)  + c (u(w)^4 - s w).

The first term on the right is a linear Robin condition, and the second its `NonlinearFlux`. The
slope s is that of u^4 at the highest temperature that is given. It only serves to make the linear
part a good operator, and cancels in the sum. The fourth powers count from absolute zero.
"""

import itertools
import operator
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from .kirchhoff import Potential, potential_of
from .quantities import Quantity, combined, number, raw_values
from .varying import Curve, InTime, OfTemperature, Product, in_time
from .weak_form import BoundaryCondition, Datum, NonlinearFlux, WeakForm

#: A temperature that follows time is sampled at this many even instants.
_INSTANTS = 1025
#: Zero degrees Celsius, in kelvin.
_FREEZING = 273.15
#: The name of each given temperature, and its finite values at some points or times.
_Temperatures = list[tuple[str, Tensor]]


def is_nonlinear(form: WeakForm) -> bool:
    """Whether its conductivity follows the temperature, or any of its conditions radiates."""
    follows = isinstance(form.moduli[0].datum.quantity, OfTemperature)
    return follows or any(condition.radiates for condition in form.conditions)


def linearised(form: WeakForm, points: Tensor) -> WeakForm:
    """The form split as above. Its given temperatures are sampled at points [n, d] of the solid."""
    temperatures, zero = _given_temperatures(form, points), form.absolute_zero
    if any(condition.radiates for condition in form.conditions):
        _check_absolute([(name, values - zero) for name, values in temperatures])
    moduli, potential = form.moduli, None
    if isinstance(conductivity := moduli[0].datum.quantity, OfTemperature):
        first = next((values for _, values in temperatures if len(values)), points.new_zeros(1))
        potential, reference = potential_of(conductivity._curve, first.median())
        moduli = [moduli[0]._replace(datum=Datum(reference, "conductivity"))]
        # The solid takes on the initial and the Dirichlet values, but need not reach an ambient.
        attained = sum(x.is_dirichlet for x in form.conditions) + bool(form.evolution)
        _check_within(potential, temperatures[:attained])
    every = torch.cat([values for _, values in temperatures]) - zero
    hottest = float(every.max()) if len(every) and every.max() > 0 else 1.0
    conditions = [_split(x, potential, 4 * hottest**3, zero) for x in form.conditions]
    return replace(form, terms=moduli + form.reactions, conditions=conditions, potential=potential)


def _given_temperatures(form: WeakForm, points: Tensor) -> _Temperatures:
    """The initial field, then the Dirichlet values, and then the ambient temperatures."""
    conditions = sorted(form.conditions, key=lambda x: not x.is_dirichlet)
    data, times = [datum for x in conditions for datum in x.value], points.new_zeros(1)
    if form.evolution is not None:
        data.insert(0, form.evolution.initial)
        times = points.new_tensor(range(_INSTANTS)) * form.evolution.duration / (_INSTANTS - 1)

    def sampled(quantity: Quantity, name: str) -> Tensor:
        if not isinstance(quantity, InTime):
            return raw_values(quantity, points, name)
        parts = [x.signal(times)[:, None] * sampled(x.profile, name) for x in quantity._products]
        return torch.stack(parts).sum(0).flatten()

    samples = [(datum.name, sampled(*datum).detach()) for datum in data]
    return [(name, values[values.isfinite()]) for name, values in samples]


def _check_absolute(temperatures: _Temperatures) -> None:
    """Refuses a negative temperature, and two that differ by just 273.15."""
    for name, values in temperatures:
        if (values < 0).any():
            raise ValueError(
                f"{name} is {values.min():g}, and Radiation needs absolute temperatures. Give "
                "all of them in kelvin."
            )
    means = [(float(values.mean()), name) for name, values in temperatures if len(values)]
    for (low, one), (high, other) in itertools.combinations(sorted(means), 2):
        # Temperatures that differ by just 273.15 suggest that Celsius and kelvin were mixed.
        if low > 0 and abs(high - low - _FREEZING) < 1e-4:
            raise ValueError(
                f"{one} is {low:g} and {other[0].lower()}{other[1:]} is {high:g}, which is the "
                "same in Celsius and in kelvin. Radiation needs absolute temperatures only."
            )


def _check_within(potential: Potential, temperatures: _Temperatures) -> None:
    """Refuses a temperature at which the conductivity is not positive."""
    low, high = potential.temperatures[[0, -1]].tolist()
    for name, values in temperatures:
        if len(beyond := values[(values < low) | (values > high)]):
            raise ValueError(
                f"{name} reaches {beyond[0]:g}, and the conductivity is positive only from u = "
                f"{low:.4g} to {high:.4g}. Check its formula or table."
            )


def _split(
    condition: BoundaryCondition, potential: Potential | None, slope: float, zero: float
) -> BoundaryCondition:
    """The condition on w, as a linear one with a `NonlinearFlux`. `slope` is s, and `zero` is
    u at absolute zero."""
    if condition.stiffness is None or not (potential or condition.radiates):
        return condition
    if potential and condition.is_dirichlet:
        return replace(condition, value=(_composed(potential.of, condition.value[0], number(1)),))

    def law(w: Tensor) -> Tensor:
        u = potential.temperature(w) if potential else w
        # The fourth power must rise below zero too, or Newton's method could not find its way back.
        return (u - zero) * (u - zero).abs() ** 3 - slope * w if condition.radiates else u - w

    split = replace(
        condition, is_plain_robin=True, nonlinear_flux=NonlinearFlux(condition.stiffness, law)
    )
    if condition.radiates:
        coefficient, name = condition.stiffness
        split.stiffness = Datum(combined(operator.mul, coefficient, number(slope)), name)
        ambient = condition.value[0]
        split.supply = (_composed(lambda a: (a - zero) ** 4 - slope * a, ambient, coefficient),)
    return split


def _composed(function: Callable[[Tensor], Tensor], datum: Datum, factor: Quantity) -> Datum:
    """factor * function(datum), for a datum that varies in space or in time, but not in both."""
    quantity, name = datum
    if not isinstance(quantity, InTime):
        return Datum(combined(lambda x, scale: scale * function(x), quantity, factor), name)
    terms = [(signal, x) for signal, x in quantity._products if isinstance(x, Tensor)]
    if len(terms) < len(quantity._products):
        raise ValueError(
            f"{name} varies in both time and space, which Radiation and OfTemperature cannot take. "
            "Divide the wall into regions, each with a value that follows time alone."
        )

    def in_all(times: Tensor) -> Tensor:
        return function(torch.stack([f(times) * x.to(times).reshape(()) for f, x in terms]).sum(0))

    knots = torch.cat([signal.knots for signal, _ in terms])
    tables = " and ".join(dict.fromkeys(signal.name for signal, _ in terms))
    return Datum(in_time(Product(Curve(in_all, tables, knots), factor)), name)
