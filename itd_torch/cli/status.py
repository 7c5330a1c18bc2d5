"""Exit codes, and complaints."""

import sys

DONE, BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 0, 2, 3, 130


def complain(message: object) -> None:
    line = "".join(
        c if c.isprintable() else repr(c)[1:-1] for c in " ".join(str(message).split("\n"))
    )
    print(f"itd: {line}", file=sys.stderr)
