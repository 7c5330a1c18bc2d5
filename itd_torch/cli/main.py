"""Dispatch, and the exit codes."""

import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from .parser import build_parser, joined

DONE, BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 0, 2, 3, 130
_MODULES = {
    "solve": "solving",
    "conductivity": "solving",
    "export": "solving",
    "demo": "demo",
    "inspect": "inspection",
    "train": "training",
    "run": "studies",
}


def complain(message: object) -> None:
    line = "".join(
        c if c.isprintable() else repr(c)[1:-1] for c in " ".join(str(message).split("\n"))
    )
    print(f"itd: {line}", file=sys.stderr)


def main(words: Sequence[str] | None = None) -> int:
    from ..errors import ConvergenceError

    try:
        arguments = build_parser().parse_args(joined(sys.argv[1:] if words is None else words))
        command = getattr(
            import_module(f".{_MODULES[arguments.command]}", __package__), arguments.command
        )
        from geometry_models import GeometryWarning

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", GeometryWarning)  # every report repeats them
            code = command(arguments)
        sys.stdout.flush()
        return code
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return DONE
    except ConvergenceError as error:
        complain(error)
        return NOT_CONVERGED
    except (ValueError, OSError) as error:
        complain(f"error: {error}")
        return BAD_INPUT
    except KeyboardInterrupt:
        complain("interrupted")
        return INTERRUPTED
