"""`itd run`."""

import sys
from argparse import Namespace

from ..study.runner import run_study
from .common import show
from .status import BAD_INPUT, DONE, NOT_CONVERGED


def run(arguments: Namespace) -> int:
    result = run_study(
        arguments.file,
        workers=arguments.workers,
        scheduler=arguments.scheduler,
        progress=sys.stderr.isatty(),
    )
    data = {**result.counts, "reused": result.reused, "table": str(result.table)}
    show(arguments, data, [(name, str(value)) for name, value in data.items()])
    faults = set(result.counts) - {"ok"}
    return DONE if not faults else NOT_CONVERGED if faults == {"not converged"} else BAD_INPUT
