"""What geometry_models raises and warns of."""


class GeometryError(ValueError):
    """An input that cannot become a solid."""


class GeometryWarning(UserWarning):
    """An input was repaired, altered, or read under an assumption."""
