"""`itd run`, which runs a study file."""

import sys
from argparse import Namespace

from ..study.runner import run_study
from .common import Printout
from .status import BAD_INPUT, DONE, NOT_CONVERGED


def run(arguments: Namespace) -> Printout:
    """Print how many cases have each status. Any failed case sets the exit code."""
    result = run_study(
        arguments.file,
        workers=arguments.workers,
        scheduler=arguments.scheduler,
        progress=sys.stderr.isatty(),
    )
    data = {**result.counts, "reused": result.reused, "table": str(result.table)}
    faults = set(result.counts) - {"ok"}
    code = DONE if not faults else NOT_CONVERGED if faults == {"not converged"} else BAD_INPUT
    return Printout(data, [(name, str(value)) for name, value in data.items()], code)
