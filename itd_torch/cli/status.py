"""The command's exit codes, and its messages on standard error. It imports nothing heavy."""

import sys

#: The exit code when all went well.
DONE = 0
#: The exit code for a flag, a file or a problem that is refused.
BAD_INPUT = 2
#: The exit code when the tolerance was not reached.
NOT_CONVERGED = 3
#: The exit code after Ctrl-C, as shells give it.
INTERRUPTED = 130


def complain(message: object) -> None:
    """Print the message as one line, with any character that could steer a terminal escaped."""
    line = "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(message).replace("\n", " "))
    print(f"itd: {line}", file=sys.stderr)
