"""What geometry_models raises and warns of."""


class GeometryError(ValueError):
    """An input that cannot become a solid."""


class TangledError(GeometryError):
    """A surface passes through itself, or is not closed. Tracing the level may still do."""


class GeometryWarning(UserWarning):
    """An input was repaired, altered, or read under an assumption."""
