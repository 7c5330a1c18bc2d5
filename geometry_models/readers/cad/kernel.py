"""Talking to OpenCASCADE, which runs in a child process. Lengths are in millimetres.

The process takes a second to start, so it is kept for the next file or the next tessellation, and
ends when it has been idle for a while. A crash or a hang becomes a `GeometryError`.
"""

import atexit
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...support.errors import GeometryError

#: What follows the interpreter in the child's command.
_PROGRAM = "-P", "-m", "opencascade.worker"
#: The CPU time that the child process gets for one request on any file.
_SECONDS = 10
#: The further time that it gets for each megabyte of the file. Real files take about 1.
_SECONDS_A_MEGABYTE = 100
#: By the clock it gets this many times as long. Windows has no other limit.
_PATIENCE = 12
#: Those times are for this angle between facets. A smaller one gets more.
_USUAL_TURN = 0.2
#: An idle child process ends after this many seconds, and frees its memory.
_IDLE_SECONDS = 20


class Piece(NamedTuple):
    """A solid or a surface of the file, in a frame of its own."""

    #: For each face its `kind` and `name`; and of a simple kind its `point`, `axis` and `sizes`.
    surfaces: list[dict[str, Any]]
    is_solid: bool
    #: The volume that the CAD program wrote into the file, if it did.
    declared_volume: float | None


class Occurrence(NamedTuple):
    """A piece in its place."""

    piece: int
    #: [4, 4], the affine map to the world.
    matrix: list[list[float]]
    #: The solid's own name, which may be empty.
    name: str
    #: The names of the instance and of its product, from the top assembly down.
    path: tuple[tuple[str, str], ...]
    #: Whether its product has no other solid.
    is_alone: bool
    is_hidden: bool


class Outline(NamedTuple):
    """All that is known of a file before it is tessellated."""

    pieces: list[Piece]
    occurrences: list[Occurrence]
    #: The diagonal of the largest product's box.
    extent: float
    #: The names of the solids from which nothing could be built.
    failed: list[str]
    #: How many of a STEP file's solids its products use.
    used_solids: int
    #: If the solids were made from surfaces, the share of the area that stayed open; else None.
    open_share: float | None
    #: The length of an IGES file's unit.
    unit: float | None


class Tessellation(NamedTuple):
    """The triangles of one piece. Each of its faces has vertices of its own."""

    vertices: NDArray  # [V, 3]
    normals: NDArray  # [V, 3], of the true surface; zero where that is unknown
    triangles: NDArray  # [T, 3]
    labels: NDArray  # [T], the face of each triangle


class KernelError(GeometryError):
    """OpenCASCADE failed or crashed on one request. It can take the next."""


def _after(seconds: float, action: Callable[[], None]) -> threading.Timer:
    timer = threading.Timer(seconds, action)
    timer.daemon = True
    timer.start()
    return timer


def _not_started(cause: str) -> GeometryError:
    remedy = f"check that {sys.executable} can import OCP, of the package cadquery-ocp-novtk"
    if "libGL" in cause or "libX11" in cause:
        remedy = "install the system's libGL, as by `apt install libgl1`"
    return GeometryError(
        f"The CAD reader could not be started, or crashed before it opened the file ({cause}). "
        f"The file is not at fault: {remedy}."
    )


class _Child:
    """The child process. It is started when this is made."""

    def __init__(self) -> None:
        # The child finds its own modules first, and then whatever this process would.
        folders = [str(Path(__file__).parent), *(str(x) for x in sys.path if x)]
        self._errors = tempfile.TemporaryFile()  # noqa: SIM115, since `end` closes it
        try:
            self._process = subprocess.Popen(
                [sys.executable, *_PROGRAM],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self._errors,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(folders)},
            )
        except OSError as error:
            self._errors.close()
            raise _not_started(str(error)) from error
        self._has_started = self._is_late = False
        #: How many files it has been asked to open.
        self.files = 0

    @property
    def is_running(self) -> bool:
        return self._process.poll() is None

    def end(self) -> None:
        self._process.kill()
        self._process.wait()
        for stream in filter(None, (self._process.stdin, self._process.stdout, self._errors)):
            with suppress(OSError):  # A request that was never read cannot be flushed.
                stream.close()

    def _give_up(self) -> None:
        self._is_late = True
        self._process.kill()

    def _failure(self) -> GeometryError:
        """Why the child has stopped answering."""
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(5)
        self._errors.seek(0)
        last_line = self._errors.read().decode(errors="replace").strip().splitlines()[-1:]
        self.end()
        code = self._process.returncode
        cause = "".join(last_line)[:200] or f"code {code}"
        if not self._has_started:
            return _not_started(cause)
        if self._is_late or (sys.platform != "win32" and code == -signal.SIGPROF):
            return GeometryError("The CAD reader did not end in time. Export it again, or as STL.")
        return KernelError(f"The CAD reader crashed ({cause}). Export it again, or as STL.")

    def ask(self, method: str, arguments: tuple[Any, ...], seconds: float) -> Any:
        """Call a method of the child's `Document`, which may take so many `seconds` of CPU time."""
        requests, answers = self._process.stdin, self._process.stdout
        assert requests is not None
        assert answers is not None
        deadline = _after(_PATIENCE * seconds, self._give_up)
        try:
            if not self._has_started:
                # The interpreter may print something of its own as it starts.
                self._has_started = any(line.strip().endswith(b"started") for line in answers)
            pickle.dump((method, arguments, seconds), requests)
            requests.flush()
            has_worked, answer = pickle.load(answers)
        except (EOFError, OSError, pickle.UnpicklingError):
            raise self._failure() from None
        except BaseException:  # After an interrupt, the next request would get this one's answer.
            self.end()
            raise
        finally:
            deadline.cancel()
        if not has_worked:
            raise KernelError(f"It is damaged ({answer[:200]}). Export it again.")
        return answer


class Kernel:
    """OpenCASCADE with one file open, whose `outline` it has. Get it from `opened`."""

    outline: Outline

    def __init__(self) -> None:
        #: Held by the thread that uses it.
        self.lock = threading.Lock()
        #: Ends the child when it has been idle for long enough.
        self.idling: threading.Timer | None = None
        self._child: _Child | None = None
        #: The text of the file and whether it is IGES; and whether the child has it open.
        self._file, self._is_open = (b"", False), False

    def end(self) -> None:
        """End the child process, unless it is in use."""
        if self.lock.acquire(blocking=False):
            if self._child is not None:
                self._child.end()
            self._child = None
            self.lock.release()

    @property
    def _seconds(self) -> float:
        return _SECONDS + _SECONDS_A_MEGABYTE * len(self._file[0]) / 1e6

    def _ready(self) -> _Child:
        """The child with the file open. One is started if there is none, or if it has crashed."""
        if self._child is None or not self._child.is_running:
            if self._child is not None:
                self._child.end()
            self._child, self._is_open = _Child(), False
        if not self._is_open:
            self._child.files += 1
            # In a folder of its own, the file cannot bring in any other that it names.
            with tempfile.TemporaryDirectory() as folder:
                (path := Path(folder, "part")).write_bytes(self._file[0])
                fields = self._child.ask("open", (str(path), self._file[1]), self._seconds)
            fields["pieces"] = [Piece(**x) for x in fields["pieces"]]
            fields["occurrences"] = [Occurrence(**x) for x in fields["occurrences"]]
            self.outline, self._is_open = Outline(**fields), True
        return self._child

    def _ask(self, method: str | None, *arguments: Any, effort: float = 1) -> Any:
        """Make a request, or with no `method` only open the file. `effort` scales its time."""
        try:
            child = self._ready()
            return method and child.ask(method, arguments, effort * self._seconds)
        except KernelError:
            if self._child is None or self._child.is_running or self._child.files < 2:
                raise
        # An earlier, damaged file may have caused the crash, so a new child gets one more try.
        return self._ask(method, *arguments, effort=effort)

    def open(self, text: bytes, is_iges: bool) -> None:
        """Read a file's text, unless that file is open already."""
        if (text, is_iges) != self._file:
            self._file, self._is_open = (text, is_iges), False
        self._ask(None)

    def tessellate(
        self, piece: int, linear: float, turn: float, remedy: str | None = None
    ) -> Tessellation:
        """The triangles of a piece. A face on which OpenCASCADE fails has none.

        linear: how far facets may lie from the true surface.
        turn: about the angle from one facet to the next, in radians.
        remedy: another form of the piece to tessellate; see `opencascade.meshing`.
        """
        effort = max(1, _USUAL_TURN / turn) ** 3
        flat = self._ask("triangles", piece, linear, 2 * turn, remedy, effort=effort)
        labels = np.array(flat.pop("labels"))
        return Tessellation(
            **{k: np.array(x).reshape(-1, 3) for k, x in flat.items()}, labels=labels
        )

    def volume(self, piece: int, tolerance: float | None = None) -> float:
        """The volume within a piece's true surfaces. With a relative `tolerance` it is slower, and
        reliable on splines too."""
        return self._ask("volume", piece, tolerance)


#: By the number of the process, since a forked copy of this one must start a child of its own.
_KERNELS: dict[int, Kernel] = {}


@atexit.register
def _end_kernel() -> None:
    if kernel := _KERNELS.get(os.getpid()):
        kernel.end()


@contextmanager
def opened(text: bytes, is_iges: bool) -> Iterator[Kernel]:
    """This process's kernel with the file open, for one thread at a time."""
    kernel = _KERNELS.setdefault(os.getpid(), Kernel())
    with kernel.lock:
        if kernel.idling is not None:
            kernel.idling.cancel()
        try:
            kernel.open(text, is_iges)
            yield kernel
        finally:
            kernel.idling = _after(_IDLE_SECONDS, kernel.end)
