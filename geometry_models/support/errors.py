"""The errors and warnings of geometry_models."""

from collections.abc import Iterator
from contextlib import contextmanager


class GeometryError(ValueError):
    """A file or an argument cannot become a solid. The message gives the cause, and any file's
    name.

    >>> try:
    ...     gm.load("missing.stl")
    ... except gm.GeometryError as error:
    ...     print(error)
    missing.stl: no such file or folder. Check the path.
    """


class TangledError(GeometryError):
    """A surface passes through itself, or is not closed. Tracing the level set may still work."""


class CoarseError(TangledError):
    """The facets of two curved surfaces cross, though the surfaces do not. Finer ones may not."""


class NoSuchFaceError(GeometryError, IndexError):
    """A face's number is out of range. As an `IndexError` it also ends a loop over the faces."""

    def __init__(self, index: object, count: int = 0) -> None:
        super().__init__(index, count)

    def __str__(self) -> str:
        return (
            f"There is no face {self.args[0]}: the part has faces 0 to {self.args[1] - 1}. "
            "`itd inspect` lists them, and `itd view` shows them."
        )


class GeometryWarning(UserWarning):
    """An input was repaired, altered, or read under an assumption. A solution's report repeats it.

    To refuse such inputs instead:

        warnings.simplefilter("error", gm.GeometryWarning)
    """


@contextmanager
def explained(name: str) -> Iterator[None]:
    """Whatever goes wrong in reading a file becomes a `GeometryError` that names it."""
    try:
        yield
    except GeometryError as error:
        raise GeometryError(f"{name}: {error}") from error
    except MemoryError as error:
        raise GeometryError(f"{name}: it does not fit in memory; crop or bin it first.") from error
    except PermissionError as error:
        raise GeometryError(f"{name}: there is no permission to read {error.filename}.") from error
    except Exception as error:  # Each library has its own family of errors for a damaged file.
        cause = (str(error).strip() or type(error).__name__).splitlines()[-1][:200]
        raise GeometryError(
            f"{name}: it cannot be read ({cause}). It may be truncated, damaged, or not of the "
            "format that its extension names."
        ) from error
