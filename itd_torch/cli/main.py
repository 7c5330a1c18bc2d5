"""From the words of a command to its exit code."""

import io
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from .parser import build_parser, joined
from .status import BAD_INPUT, DONE, INTERRUPTED, NOT_CONVERGED, complain

_MODULES = {
    "solve": "solving",
    "conductivity": "solving",
    "export": "solving",
    "stress": "elastic",
    "modes": "elastic",
    "buckle": "elastic",
    "stiffness": "elastic",
    "compress": "elastic",
    "demo": "demo",
    "selftest": "selftest",
    "inspect": "inspection",
    "view": "viewing",
    "train": "training",
    "run": "studies",
}


def main(words: Sequence[str] | None = None) -> int:
    from ..errors import ConvergenceError

    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # whose encoding may lack a letter of a name
            stream.reconfigure(errors="backslashreplace")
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
