"""`itd view`, which writes the page of a geometry or of a saved solution."""

import sys
import webbrowser
from argparse import Namespace
from pathlib import Path

from ..api.loading import load
from ..api.viewing import view as page_of
from ..io.formats import PAGE, SOLUTION, check_target, suffix_of
from .common import Printout
from .solving import one_geometry


def view(arguments: Namespace) -> Printout:
    """Without -o, and on a terminal, the page is also opened in the browser."""
    file = arguments.file
    path = arguments.output or Path(f"{file.resolve().stem}{PAGE}")
    suffix_of(path, (PAGE,))
    check_target(path)
    shown = load(file) if file.suffix.lower() in SOLUTION else one_geometry(arguments)
    page_of(shown, title=file.name).save(path)
    if arguments.output is None and sys.stdout.isatty():
        webbrowser.open(path.resolve().as_uri())
    return Printout({"wrote": str(path)}, [("wrote", str(path))])
