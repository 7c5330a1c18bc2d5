"""The commands of `itd` and their flags. It imports nothing heavy, so that --help is quick.

A flag is stored under the name of the matching key of a study file.
"""

import argparse
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__
from ..io.formats import EXPORTS, SERIES

#: The flags for the boundary conditions of heat, each with the form of its value.
_CONDITIONS = {
    "dirichlet": "VALUE[@ON]",
    "neumann": "FLUX[@ON]",
    "robin": "COEFFICIENT,AMBIENT[@ON]",
    "radiation": "COEFFICIENT,AMBIENT[@ON]",
    "power": "TOTAL[@ON]",
    "surface-power": "TOTAL[@ON]",
}
#: The flags for the supports of an elastic solid, each with the form of its value.
_SUPPORTS = {"fixed": "ON", "sliding": "ON", "displacement": "X,Y,Z[@ON]"}
#: The flags for the loads on its boundary, each with the form of its value.
_LOADS = {
    "force": "FX,FY,FZ[@ON]",
    "moment": "MX,MY,MZ[@ON]",
    "traction": "TX,TY,TZ[@ON]",
    "pressure": "P[@ON]",
}
#: The help's explanation of the words for a place.
_PLACES = (
    "ON is xmin..zmax; face(N,...), hole(N,...), face_at(X,Y,Z) or body(N or NAME), as `itd view` "
    "shows them; box(X0,Y0,Z0,X1,Y1,Z1), sphere(X,Y,Z,R), cylinder(X0,Y0,Z0,X1,Y1,Z1,R), or a mesh "
    "file"
)
#: The words that begin with two dashes and take no value.
_SWITCHES = ("--", "--json", "--help", "--periodic")
#: The flags whose numbers may be parted by spaces as well as by commas.
_LISTS = (
    "--spacing", "--label", "--cells", "--shape", "--axis", "--tile", "--period", "--probe",
    "--grid",
)  # fmt: skip


class Parser(argparse.ArgumentParser):
    """A parser that raises `ValueError`, so that a wrong flag is reported like any bad input."""

    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See `{self.prog} --help`.")


def _listed(read: Callable[[str], Any], form: str, text: str) -> list[Any]:
    """The values between the commas of a flag. An error says that they must be of this `form`."""
    try:
        return [read(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} must be {form}") from None


def _numbers(text: str) -> list[float]:
    return _listed(float, "numbers, with commas between", text)


def _counts(text: str) -> int | list[int]:
    """One whole number, or a list if there are several."""
    counts = _listed(int, "whole numbers, with commas between", text)
    return counts if len(counts) > 1 else counts[0]


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _range(text: str) -> list[int]:
    """From START:STOP."""
    start, stop = text.split(":")
    return [int(start), int(stop)]


def _add_file(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE")


def _add_input(parser: argparse.ArgumentParser) -> None:
    """The options of `geometry_models.load`."""
    text = "convert the file's lengths to these; or say what they are, if it declares none"
    parser.add_argument("--units", metavar="mm|m|in|...", help=text)
    add = parser.add_argument_group("scans and images").add_argument
    add("--threshold", type=float, help="the solid is where values are above it")
    add("--label", type=_numbers, metavar="L[,L...]", help="the solid is these labels")
    add("--side", choices=("bright", "dark"), help="dark: the solid is below the threshold")
    add("--spacing", type=_numbers, metavar="H[,H,H]", help="voxel size, in place of the file's")
    add(
        "--crop",
        type=partial(_listed, _range, "START:STOP per axis"),
        metavar="A:B,A:B,A:B",
        help="voxel ranges to keep",
    )
    add(
        "--smooth",
        type=float,
        metavar="VOXELS",
        help="width of a Gaussian filter; 0 keeps the voxels' steps",
    )
    add("--min-island", type=int, metavar="VOXELS", help="drop smaller pieces")
    add("--series", type=int, help="which stack of a folder, or of a TIFF")
    add("--channel", type=int, help="which channel or time step")
    add("--key", help="which array of an npz, HDF5 or Zarr file")
    add("--shape", help="NX,NY,NZ of a raw file; or a DeepSDF shape's name or index, or 'all'")
    add("--voxel-type", metavar="TYPE", help="of a raw file, such as uint8 or '>i2'")
    add("--max-voxels", type=int, metavar="N", help="refuse a header that claims more")


def _add_without(parser: argparse.ArgumentParser) -> None:
    text = "leave out the bodies of a STEP file that have this name; * stands for any text"
    parser.add_argument("--without", action="append", metavar="NAME", help=text)


def _add_lattice(parser: argparse.ArgumentParser) -> None:
    text = "With --thickness, FILE is one of gyroid, schwarz_p, cubic, bcc or octet."
    add = parser.add_argument_group("lattices", text).add_argument
    add("--tile", type=_numbers, metavar="N[,N,N]", help="the number of cells, or copies of FILE")
    add("--period", type=_numbers, metavar="P[,P,P]", help="default 1")
    add("--thickness", metavar="T", help="of a wall or strut; it may be a formula in x, y, z")
    add("--add", action="append", metavar="ON", help="a solid part, such as a face sheet")
    add("--remove", action="append", metavar="ON", help="a part to leave out")


def _add_solver(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("solver").add_argument
    add("--tol", type=float, help="relative L2 error (default 1e-2)")
    add("--cells", type=_counts, metavar="N[,N,N]", help="fix the grid")
    add("--solver", metavar="auto|pgd|fullorder")
    add("--modes", type=int, help="fix the number of PGD modes")
    add("--basis", metavar="bspline|chidenn")
    add("--order", type=int, help="of the basis")
    add("--beta", type=float, help="width of the BFF's layer")
    add("--device", metavar="cpu|cuda")
    add("--dtype", metavar="float32|float64")
    add("--memory-gb", type=float, metavar="GB", help="the most that a grid may take (default 4)")
    add("--islands", metavar="raise|drop", help="drop: leave out loose pieces, even loaded ones")


def _add_output(parser: argparse.ArgumentParser, required: bool = False) -> None:
    text = (
        f"{', '.join(EXPORTS)}; in time also {', '.join(SERIES)}; or .itd for the solution itself. "
        "May be repeated"
    )
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        action="append",
        default=[],
        required=required,
        metavar="OUT",
        help=text,
    )
    parser.add_argument("--window", metavar="box(...)", help="write only this part of the solid")
    add = parser.add_argument
    text = (
        "u (default), gradient or conductivity; of stress also strain, stress, von_mises, "
        "principal_strains, strain_energy or modulus. NIfTI and NRRD get a file for each"
    )
    add("--field", action="extend", type=_names, metavar="NAME[,NAME]", help=text)
    text = (
        "the cells of .npz (default: a scan's own voxels); with it, .safetensors holds arrays too"
    )
    add("--grid", type=_counts, metavar="N[,N,N]", help=text)
    add("--outside", type=float, metavar="VALUE", help="of arrays, outside the solid (default 0)")


def _add_choice(parser: argparse.ArgumentParser) -> None:
    """The flags that choose one solution of a family, and points at which to report it."""
    add = parser.add_argument
    text = "report and write the solution at this time, or at these values of the parameters"
    add("--at", action="append", metavar="NAME=VALUE,...", help=text)
    text = "report u there; .csv and .png hold its history"
    add("--probe", dest="probes", action="append", type=_numbers, metavar="X,Y,Z", help=text)


def _add_frames(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--frames", type=int, metavar="N", help="of a .pvd series or a page (default 21)"
    )


def _add_parameters(parser: argparse.ArgumentParser) -> None:
    text = "a name for formulas: one solve serves for its whole range"
    parser.add_argument(
        "--parameter", dest="parameters", action="append", metavar="NAME=LOW:HIGH", help=text
    )


def _add_scans(parser: argparse.ArgumentParser) -> None:
    text = "a name in formulas for this scan's values; those of FILE itself are `grey`"
    parser.add_argument("--scan", dest="scans", action="append", metavar="NAME=SCAN", help=text)


def _add_conditions(add: Callable[..., Any], forms: dict[str, str]) -> None:
    """All conditions go to one list of (kind, text), since their order on the line matters."""
    for kind, form in forms.items():
        add(
            f"--{kind}",
            dest="conditions",
            action="append",
            type=lambda text, kind=kind: (kind, text),
            metavar=form,
        )


def _add_interface(add: Callable[..., Any], law: str) -> None:
    """`law` is the argument of `Interface` that the command's equation reads."""
    add(
        "--interface",
        dest="conditions",
        action="append",
        type=lambda text: (law, text),
        metavar=f"{law.upper()}@BODY[@BODY]",
        help="per area, between two bodies or all round one; 0 parts them, and 'bonded' joins them",
    )


def _add_material(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("material").add_argument
    add(
        "--young", metavar="E", help="it may be a formula, as in '4730 * max(8e-4*grey, 0.01)^1.56'"
    )
    add("--poisson", metavar="NU")
    add("--stiffness", type=_numbers, metavar="C11,C12,...", help="a Voigt matrix, row by row")
    add("--density", metavar="RHO")
    add("--expansion", metavar="ALPHA", help="the strain of one degree")
    add("--strength", metavar="S", help="the yield stress")
    text = "a name such as steel, or young=E,poisson=NU; for a place, it may be repeated"
    add("--material", action="append", default=[], metavar="MATERIAL[@PLACE]", help=text)
    add("--plane", choices=("stress", "strain"), help="in 2D (default stress)")


def _add_structure(parser: argparse.ArgumentParser) -> None:
    """The material and the supports of an elastic solid."""
    _add_material(parser)
    text = f"{_PLACES}. A component of a displacement may be 'free'. Overlapping supports combine."
    add = parser.add_argument_group("supports", text).add_argument
    _add_conditions(add, _SUPPORTS)
    _add_interface(add, "stiffness")


def _add_loads(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "loads", "They add. Values may be formulas in x, y, z, and end in a unit: '0,0,-2 kN'."
    ).add_argument
    _add_conditions(add, _LOADS)
    add(
        "--gravity",
        metavar="GX,GY,GZ",
        help="an acceleration, or a direction such as -z",
    )
    add("--body-force", metavar="FX,FY,FZ", help="per volume")
    add("--temperature", metavar="T", help="a formula, or a heat solution's .itd file")
    add("--reference-temperature", metavar="T", help="at which nothing is strained (default 0)")
    add(
        "--reaction",
        dest="reactions",
        action="append",
        metavar="ON",
        help="report the supports' there",
    )


def _add_heat(parser: argparse.ArgumentParser) -> None:
    """The data and the boundary conditions of heat, steady or in time."""
    text = (
        "Values may be formulas in x, y, z, and may end in a unit: '10 W/m2K,25 C'. "
        f"{_PLACES}; the first match wins. --power heats the volume of a body or a region, and "
        "--surface-power the boundary there."
    )
    add = parser.add_argument_group("problem", text).add_argument
    add(
        "--source",
        action="append",
        metavar="F[@PLACE]",
        help="default 1, or 0 if boundary values or conditions are given",
    )
    add(
        "--conductivity",
        action="append",
        metavar="K[@PLACE]",
        help="K, or KX,KY,KZ, or LABEL:K,LABEL:K; or a formula in u, or a CSV table over u",
    )
    text = "a name such as aluminium, or conductivity=K,capacity=C; for a place, it may be repeated"
    add("--material", action="append", metavar="MATERIAL[@PLACE]", help=text)
    add("--boundary", metavar="VALUE", help="u on the whole boundary (default 0)")
    _add_conditions(add, _CONDITIONS)
    _add_interface(add, "conductance")
    add("--flux", dest="fluxes", action="append", metavar="ON", help="report what leaves there")
    text = "The source and boundary values may then use t, or be a CSV table of times and values."
    add = parser.add_argument_group("in time", text).add_argument
    add("--duration", metavar="T", help="solve from the time 0 until T")
    add(
        "--capacity",
        action="append",
        metavar="C[@PLACE]",
        help="per volume: C, or LABEL:C,LABEL:C (default 1)",
    )
    add("--initial", metavar="U", help="default 0")


def build_parser() -> Parser:
    """The parser of all commands. Its result has `function`, which names what runs the command."""
    parser = Parser(
        prog="itd",
        description="Solve for heat and stress on CAD parts, meshes, scans and learned shapes.",
        epilog="Exit codes: 0 done, 2 bad input, 3 not converged.",
    )
    parser.add_argument("--version", action="version", version=f"itd-torch {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(
        name: str, function: str, text: str, *groups: Callable[..., None], **defaults: Any
    ) -> Callable[..., Any]:
        """Add a command that `function`, a "module:name" in this package, runs. Each of `groups`
        adds some flags. Returns what adds one more."""
        sub = commands.add_parser(name, help=text, description=text)
        sub.set_defaults(function=function, **defaults)
        sub.add_argument("--json", action="store_true", help="print the report alone, as JSON")
        for group in groups:
            group(sub)
        return sub.add_argument

    def solving(
        name: str, kind: str, text: str, *groups: Callable[..., None], function: str = "analyse"
    ) -> Callable[..., Any]:
        """Add a command that solves a problem of the type `kind`, a key of `TYPES` in
        study/problems.py, on the geometry in FILE."""
        groups = (
            _add_file,
            *groups,
            _add_input,
            _add_without,
            _add_scans,
            _add_lattice,
            _add_solver,
        )
        empty: dict[str, Any] = {"output": [], "conditions": [], "fluxes": []}
        return command(name, f"solving:{function}", text, *groups, type=kind, **empty)

    solving(
        "solve",
        "poisson",
        "heat or diffusion, steady or in time, on a mesh, scan, image or DeepSDF folder",
        _add_output,
        _add_choice,
        _add_frames,
        _add_parameters,
        _add_heat,
    )
    solving(
        "stress",
        "elasticity",
        "displacement, stress and reactions of an elastic solid",
        _add_output,
        _add_choice,
        _add_parameters,
        _add_structure,
        _add_loads,
    )

    add = solving(
        "modes",
        "vibration",
        "natural frequencies and mode shapes, held or free",
        _add_output,
        _add_structure,
    )
    add("--count", type=int, default=6, metavar="N", help="default 6")

    add = solving(
        "buckle",
        "buckling",
        "the multiples of its loads at which a solid buckles, and the shapes",
        _add_output,
        _add_structure,
        _add_loads,
    )
    add("--count", type=int, default=3, metavar="N", help="default 3")

    add = solving(
        "conductivity",
        "conductivity",
        "effective conductivity and tortuosity of a sample",
        _add_output,
        function="conductivity",
    )
    add("--axis", type=_counts, metavar="A[,A]", help="default: every axis")
    add(
        "--conductivity",
        action="append",
        metavar="K[@PLACE]",
        help="K, or KX,KY,KZ, or LABEL:K,LABEL:K",
    )
    add("--periodic", action="store_true", help="the sample is one period: find the whole tensor")

    solving(
        "stiffness",
        "stiffness",
        "effective stiffness of a sample that is one period",
        _add_material,
    )

    add = solving(
        "compress",
        "compression",
        "stiffness and failure load of a sample between bonded platens",
        _add_output,
        _add_material,
    )
    add("--axis", type=int, metavar="A", help="default: the last")
    add("--strain", type=float, default=0.01, help="default 0.01")
    text = "where the platens are: at the ends of the scan (default), or of its longest piece"
    add("--platens", choices=("scan", "solid"), help=text)

    add = command(
        "inspect",
        "inspection:inspect",
        "describe a file: size, faces, defects, pieces, histogram",
        _add_file,
        _add_input,
        _add_without,
    )
    add("-o", "--output", type=Path, metavar="PNG", help="write a preview picture")

    add = command(
        "view",
        "viewing:view",
        "write a page that shows a part and its faces, or a saved solution",
        _add_file,
        _add_input,
        _add_without,
        _add_lattice,
    )
    add(
        "-o",
        "--output",
        type=Path,
        metavar="PAGE.html",
        help="default: FILE's name with .html, here; that one is opened in the browser",
    )

    add = command("demo", "demo:demo", "solve an example, from its file to a page", _add_solver)
    add(
        "name",
        nargs="?",
        default="bracket",
        choices=("bracket", "heat-sink", "hot-end", "lattice", "shapes"),
    )
    add("-o", "--output", type=Path, default=Path("demo"), metavar="FOLDER")

    add = command(
        "selftest",
        "selftest:selftest",
        "check and time known solutions, on the CPU and on a device",
    )
    add("--device", metavar="cpu|cuda", help="default: cuda, if there is one")

    add = command(
        "train", "training:train", "train a DeepSDF model; the same command resumes it", _add_input
    )
    add("files", type=Path, nargs="*", metavar="MESH_OR_SCAN")
    add("-o", "--output", type=Path, required=True, metavar="FOLDER")
    add("--specs", type=Path, help="DeepSDF's specs.json; with no files, its SdfSamples are used")
    add("--epochs", type=int)
    add("--code-length", type=int, metavar="L")
    add(
        "--frame",
        choices=("auto", "shared", "own"),
        default="auto",
        help="whether shapes are scaled together",
    )
    add("--seed", type=int, default=0)
    add("--device", metavar="cpu|cuda")

    add = command("run", "studies:run", "run a study file, or what is missing of it")
    add("file", type=Path, metavar="STUDY.toml")
    add("--workers", type=int, metavar="N", help="start a local Dask cluster")
    add("--scheduler", metavar="ADDRESS", help="use a running Dask cluster")

    add = command(
        "export",
        "solving:export",
        "write a saved solution in another format",
        partial(_add_output, required=True),
        _add_choice,
        _add_frames,
    )
    add("file", type=Path, metavar="SOLUTION")
    add("--device", metavar="cpu|cuda")
    return parser


def joined(words: Sequence[str]) -> list[str]:
    """The words with each value tied to its flag, as --flag=value.

    argparse would take a value such as -1e-3 or -x for a flag. Numbers that follow one of `_LISTS`
    are tied to it as well, unless they name a file.
    """
    result: list[str] = []
    is_list = False
    for word in words:
        last = result[-1] if result else ""
        awaits_value = last.startswith("--") and "=" not in last and last not in _SWITCHES
        if awaits_value and not word.startswith("--") and word not in ("-o", "-h"):
            result[-1] = f"{last}={word}"
            is_list = last in _LISTS
        elif is_list and word.replace(".", "", 1).isdecimal() and not Path(word).exists():
            result[-1] += f",{word}"
        else:
            result.append(word)
            is_list = False
    return result
