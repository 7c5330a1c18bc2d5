"""Answers requests until its input ends.

A request is a method of `Document`, its arguments, and the seconds of CPU time that it may take.
An answer is (True, result), or (False, the text of an error).
"""

import gc
import os
import pickle
import signal
import sys


def main() -> None:
    # OpenCASCADE prints to the standard output, so the answers get a stream of their own.
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    # These two take a third off the time of the import, which defines thousands of classes.
    gc.disable()
    if sys.platform != "win32":
        sys.setdlopenflags(os.RTLD_LAZY)
    from .document import Document

    gc.freeze()
    gc.enable()
    document = Document()
    answers.write(b"started\n")  # After this, a failure is the file's.
    while True:
        answers.flush()
        try:
            method, arguments, seconds = pickle.load(sys.stdin.buffer)
        except EOFError:
            os._exit(0)  # Taking the bindings down in order would be slow.
        if sys.platform != "win32":
            # The signal ends the process. It counts CPU time, so a busy machine does no harm.
            signal.setitimer(signal.ITIMER_PROF, seconds)
        try:
            answer = True, getattr(document, method)(*arguments)
        except Exception as error:  # OpenCASCADE's errors have no class in common.
            answer = False, f"{type(error).__name__}: {error}"
        pickle.dump(answer, answers)


if __name__ == "__main__":
    main()
