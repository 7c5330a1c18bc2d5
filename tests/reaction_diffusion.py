"""A whole equation in one file, outside the package: -div(D grad c) + k c = source."""

from itd_torch import Solution
from itd_torch.forms.quantities import checked_quantity, positive_quantity
from itd_torch.forms.weak_form import (
    BoundaryCondition,
    Datum,
    NullSpace,
    Problem,
    Term,
    WeakForm,
    infinite_stiffness,
)


class Concentration(Solution, kind="concentration"):
    def uptake(self):
        """What enters through the boundary: all that reacts, less the source."""
        return -self.flux()


class ReactionDiffusion(Problem):
    """c is `surface` on the boundary. If that is None, nothing passes through it."""

    def __init__(self, geometry, *, diffusivity=1, rate=1, source=0, surface=1):
        super().__init__(geometry)
        self.diffusivity = Datum(positive_quantity(diffusivity, "diffusivity"), "diffusivity")
        self.rate = Datum(positive_quantity(rate, "rate"), "rate")
        self.source = Datum(checked_quantity(source, "source"), "source")
        self.conditions = []
        if surface is not None:
            value = Datum(checked_quantity(surface, "surface"), "surface")
            self.conditions.append(
                BoundaryCondition(None, "surface", infinite_stiffness("surface"), (value,))
            )

    def _weak_form(self):
        dim = self.geometry.dim
        terms = [Term.of_gradients(self.diffusivity, dim), Term.of_values(self.rate)]
        null_space = NullSpace.constants(dim)
        return WeakForm(Concentration, terms, (self.source,), self.conditions, null_space)
