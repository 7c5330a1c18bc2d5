"""The entry point of `itd`: it parses the words, runs the command, prints, and gives the exit code.

A command's module is imported only once it is chosen, so that `itd --help` does not wait for torch.
"""

import io
import os
import pkgutil
import sys
import warnings
from collections.abc import Sequence

from ..errors import ConvergenceError
from .parser import build_parser, joined
from .status import BAD_INPUT, DONE, INTERRUPTED, NOT_CONVERGED, complain


def main(words: Sequence[str] | None = None) -> int:
    """Run the command that the words, by default those of `sys.argv`, name. Returns the exit code.

    Bad input and a missed tolerance give one line on standard error, and no traceback.
    """
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # Its encoding may lack a letter of a file's name.
            stream.reconfigure(errors="backslashreplace")
    try:
        arguments = build_parser().parse_args(joined(sys.argv[1:] if words is None else words))
        command = pkgutil.resolve_name(f"{__package__}.{arguments.function}")
        from geometry_models import GeometryWarning

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", GeometryWarning)  # every report repeats them
            printout = command(arguments)
        if printout.rows:
            print(printout.text(arguments.json), flush=True)
        return printout.exit_code
    except BrokenPipeError:
        # The reader, such as `head`, has left. Python's last flush must not fail again.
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
