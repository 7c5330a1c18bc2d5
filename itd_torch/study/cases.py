"""Reading a study file, checking all of it, and listing its cases."""

import copy
import glob
import hashlib
import itertools
import json
import math
import re
import tomllib
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import geometry_models as gm
from geometry_models.neural.layout import is_experiment
from geometry_models.support.files import decode_text
from geometry_models.support.tensors import check_count, check_positive, finite
from geometry_models.support.units import checked_unit

from ..io.formats import EXPORTS, SERIES
from . import elastic, lattices, outputs
from .places import region
from .settings import LOAD_KEYS, SOLVE_KEYS, conduction, solve_arguments
from .values import Scope
from .words import checked_table, one_of

VERSION = 1
_MOST_CASES = 1_000_000
#: The keys that each type of problem takes.
_TYPES = {
    "poisson": ("source", "conductivity", "boundary", "parameters", "material"),
    "heat": ("source", "conductivity", "boundary", "duration", "capacity", "initial", "material"),
    "conductivity": ("conductivity", "axis", "periodic"),
    "stiffness": ("material", "plane"),
    "compression": ("material", "plane", "axis", "strain"),
    "elasticity": elastic.KEYS,
    "vibration": ("material", "boundary", "plane", "count"),
    "buckling": (*(key for key in elastic.KEYS if key != "parameters"), "count"),
}
_GEOMETRY_KEYS = (*LOAD_KEYS, *lattices.KEYS)
_SECTIONS = {
    "geometry": ("path", "name", "shapes", "codes", *_GEOMETRY_KEYS),
    "problem": ("type", *dict.fromkeys(itertools.chain(*_TYPES.values()))),
    "solve": SOLVE_KEYS,
    "output": ("folder", "files", "fluxes", "reactions", *outputs.KEYS),
}


@dataclass
class Case:
    name: str
    stem: str  # of its files
    path: Path | None  # None for a lattice by name
    #: For a shape model: the shape's index, or a code.
    shape: int | list[float] | None
    settings: dict[str, Any]  # the sections, with the swept values in place
    swept: dict[str, Any]
    base: Path  # the study file's folder
    folder: Path  # for the output
    fingerprint: str = ""

    def scope(self, geometry: gm.Geometry) -> Scope:
        return Scope(self.base, geometry=geometry)


@dataclass
class Study:
    folder: Path
    cases: list[Case]


def read_study(path: Path) -> Study:
    if not path.is_file():
        raise FileNotFoundError(f"{path}: no such file. Check the path.")
    try:
        return _study(tomllib.loads(decode_text(path.read_bytes())), path.resolve())
    except UnicodeDecodeError as error:
        raise ValueError(
            f"{path}: its encoding is not UTF-8 or UTF-16; save it as UTF-8."
        ) from error
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path}: it is not valid TOML: {error}.") from error
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def _study(document: dict[str, Any], path: Path) -> Study:
    check_count(version := document.get("version", VERSION), "version")
    if version > VERSION:
        raise ValueError(
            f"Its version is {version}, and this itd-torch reads up to {VERSION}. Upgrade "
            "itd-torch."
        )
    checked_table(document, ("version", "sweep", *_SECTIONS), "the file")
    shared = {
        name: checked_table(document.get(name, {}), _SECTIONS[name], f"[{name}]")
        for name in list(_SECTIONS)[1:]
    }
    output, base = shared["output"], path.parent
    folder = base / _text(output.pop("folder", f"{path.stem}-results"), "output.folder")
    for key in ("files", "fluxes"):
        if not isinstance(output.setdefault(key, []), list):
            raise ValueError(f"output.{key} must be a list.")
    if not isinstance(output.get("reactions", []), list):
        raise ValueError("output.reactions must be a list.")
    for kind in output["files"]:
        one_of(kind, [suffix[1:] for suffix in (*EXPORTS, *SERIES, ".itd")], "The file type")
    for on in reported_places(output):
        region(on, Scope(base))
    entries = document.get("geometry")
    if not entries:
        raise ValueError('It names no geometry; add [[geometry]] with path = "...".')
    sweep = dict(_sweeps(document.get("sweep", {}), ""))
    cases: list[Case] = []
    for entry in entries if isinstance(entries, list) else [entries]:
        checked_table(entry, _SECTIONS["geometry"], "[[geometry]]")
        sources = list(_sources(entry, base, folder))
        if len(cases) + len(sources) * math.prod(map(len, sweep.values())) > _MOST_CASES:
            raise ValueError(f"It has more than {_MOST_CASES:,} cases; split it.")
        options = {key: value for key, value in entry.items() if key in _GEOMETRY_KEYS}
        variants = [
            (swept, _settings({**shared, "geometry": options}, swept, base))
            for swept in (
                dict(zip(sweep, values, strict=True))
                for values in itertools.product(*sweep.values())
            )
        ]
        for (name, file, shape), (swept, settings) in itertools.product(sources, variants):
            suffix = "".join(
                f" {key.split('.')[-1]}={as_text(value)}" for key, value in swept.items()
            )
            cases.append(Case(name + suffix, "", file, shape, settings, swept, base, folder))
    _name_files(cases)
    return Study(folder, cases)


def reported_places(output: dict[str, Any]) -> list[Any]:
    return [*output["fluxes"], *output.get("reactions", [])]


def as_text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, default=str)


def _text(value: Any, name: str) -> str:
    if not isinstance(value, str) or not value or "\0" in value:
        raise ValueError(f"{name} must be text, not {value!r:.60}.")
    return value


def _sweeps(table: Any, prefix: str) -> Iterator[tuple[str, list[Any]]]:
    """Keys may be quoted, as "solve.tol", or not, which makes nested tables."""
    if not isinstance(table, dict):
        raise ValueError("[sweep] must be a table of lists.")
    for key, values in table.items():
        if isinstance(values, dict):
            yield from _sweeps(values, f"{prefix}{key}.")
        elif isinstance(values, list) and values:
            yield prefix + key, values
        else:
            raise ValueError(f"sweep.{prefix}{key} must be a list of at least one value.")


def _settings(sections: dict[str, Any], swept: dict[str, Any], base: Path) -> dict[str, Any]:
    settings = copy.deepcopy(sections)
    sweepable = {"geometry": _GEOMETRY_KEYS, "problem": _SECTIONS["problem"], "solve": SOLVE_KEYS}
    for key, value in swept.items():
        if match := re.fullmatch(r"problem\.(boundary|material)\.(\d+)\.(\w+)", key):
            tables = settings["problem"].get(match[1])
            if (
                not isinstance(tables, list)
                or not all(isinstance(table, dict) for table in tables)
                or int(match[2]) >= len(tables)
            ):
                kind = "condition" if match[1] == "boundary" else "material"
                raise ValueError(
                    f"The sweep over {key} names a {kind} that problem.{match[1]} lacks."
                )
            tables[int(match[2])][match[3]] = value
        elif match := re.fullmatch(r"problem\.material\.(\w+)", key):
            if not isinstance(material := settings["problem"].setdefault("material", {}), dict):
                raise ValueError(
                    f"There are several materials: sweep over problem.material.N.{match[1]}."
                )
            material[match[1]] = value
        else:
            one_of(
                key,
                [f"{s}.{name}" for s, names in sweepable.items() for name in names],
                "The swept key",
            )
            section, name = key.split(".")
            settings[section][name] = value
    _check(settings, base)
    return settings


def _check_elastic(problem: dict[str, Any], output: dict[str, Any], base: Path) -> None:
    if output["fluxes"]:
        raise ValueError("output.fluxes goes with heat; for elasticity, list output.reactions.")
    one_of(
        output.get("field", "stress"),
        (
            "displacement",
            "stress",
            "strain",
            "von_mises",
            *["strain_energy"] * (problem["type"] == "compression"),
        ),
        "The field",
    )
    check_count(problem.get("count", 1), "problem.count")
    check_count(problem.get("axis", 0), "problem.axis", 0, 2)
    check_positive(problem.get("strain", 0.01), "problem.strain", below=1)
    elastic.elastic_arguments(problem, Scope(base))


def _check_heat(problem: dict[str, Any], output: dict[str, Any], base: Path) -> None:
    for key in ("reactions", "field"):
        if key in output:
            raise ValueError(f"output.{key} goes with elasticity.")
    check_count(problem.get("axis", 0), "problem.axis", 0, 2)
    if not isinstance(problem.get("periodic", False), bool):
        raise ValueError("problem.periodic must be true or false.")
    if problem.get("type") == "heat" and "duration" not in problem:
        raise ValueError("The type heat needs a duration; a steady problem's type is poisson.")
    pose = conduction(problem, Scope(base))
    conditions = given if isinstance(given := pose.keywords["boundary"], list) else []
    dim = next((c.on.dim for c in conditions if isinstance(c.on, gm.Geometry)), 3)
    ball, parts = gm.Sphere([0] * dim, 1), {}
    for key in {"conductivity", "capacity"} & set(pose.keywords):
        k = pose.keywords[key]
        parts[key] = list(k.values()) if isinstance(k, dict) else k if isinstance(k, list) else [k]
    for values in itertools.product(*parts.values()):
        numbers = (1 if isinstance(x, str) else x for x in values)  # names need a unit of length
        pose(ball, **dict(zip(parts, numbers, strict=True)))


def _check(settings: dict[str, Any], base: Path) -> None:
    """Everything that can be known without opening a geometry."""
    problem = settings["problem"]
    solve_arguments(settings["solve"])
    kind = one_of(problem.get("type", "poisson"), _TYPES, "The problem's type")
    for key in problem:
        if key not in ("type", *_TYPES[kind]):
            raise ValueError(f"problem.{key} does not apply to the type {kind}.")
    (_check_elastic if "plane" in _TYPES[kind] else _check_heat)(problem, settings["output"], base)
    outputs.Output(settings["output"]).check(
        problem, [Path(f"u.{kind}") for kind in settings["output"]["files"]]
    )
    for key, value in settings["geometry"].items():
        if key == "side":
            one_of(value, ("bright", "dark"), "The side")
        elif key == "units":
            checked_unit(value)
        elif key in ("key", "voxel_type"):
            _text(value, key)
        elif key == "smooth":
            check_positive(1 if value == 0 else value, key)
        elif key == "lattice":
            lattices.built(None, settings["geometry"], base)
        elif key not in lattices.KEYS:
            finite(None if isinstance(value, str) else value, key)


def _sources(
    entry: dict[str, Any], base: Path, output: Path
) -> Iterator[tuple[str, Path | None, Any]]:
    if "lattice" in entry:
        if unused := [key for key in entry if key not in ("name", "units", *lattices.KEYS)]:
            raise ValueError(
                f"geometry.{unused[0]} does not go with a lattice by name; leave one out."
            )
        yield _text(entry.get("name", entry["lattice"]), "geometry.name"), None, None
        return
    patterns = entry.get("path")
    paths: list[Path] = []
    for given in patterns if isinstance(patterns, list) else [patterns]:
        pattern = _text(given, "geometry.path")
        if (base / pattern).exists():
            paths.append(base / pattern)
            continue
        # A study must not take its own results for input when it runs again.
        found = [base / name for name in sorted(glob.glob(pattern, root_dir=base, recursive=True))]  # noqa: PTH207
        found = [
            p
            for p in found
            if output.resolve() == base or not p.resolve().is_relative_to(output.resolve())
        ]
        if not found:
            raise ValueError(f"The path {pattern!r} matches nothing in {base}.")
        paths += found
    for path in paths:
        name = path.name
        if "name" in entry:
            name = _text(entry["name"], "geometry.name") + (f" {name}" if len(paths) > 1 else "")
        if is_experiment(path):
            yield from ((f"{name} {label}", path, shape) for label, shape in _shapes(entry, path))
        elif "shapes" in entry or "codes" in entry:
            raise ValueError(f"shapes and codes go with a DeepSDF folder, and {path} is none.")
        else:
            yield name, path, None


def _shapes(entry: dict[str, Any], path: Path) -> Iterator[tuple[str, Any]]:
    model = gm.DeepSDF.load(path)
    codes, chosen = entry.get("codes", []), entry.get("shapes", [] if "codes" in entry else "all")
    for shape in (
        range(len(model.codes))
        if chosen == "all"
        else chosen
        if isinstance(chosen, list)
        else [chosen]
    ):
        index = model._index(shape)
        yield model.names[index], index
    if not isinstance(codes, list) or not all(isinstance(code, list) for code in codes):
        raise ValueError("codes must be a list of lists of numbers.")
    for number, code in enumerate(codes):
        model.shape(code)
        yield f"code {number}", code


def _name_files(cases: list[Case]) -> None:
    """Give each case a name of its own, and a stem that is safe on any file system."""
    seen: Counter[str] = Counter()
    for case in cases:
        name = case.name
        while seen[case.name.casefold()]:
            seen[name.casefold()] += 1
            case.name = f"{name} #{seen[name.casefold()]}"
        seen[case.name.casefold()] += 1
        stem = re.sub(r"[^\w.-]+", "_", case.name).strip("._-")[:50]
        digest = hashlib.sha256(case.name.encode(errors="replace")).hexdigest()[:8]
        case.stem = stem if stem == case.name else f"{stem}-{digest}".lstrip("-")
