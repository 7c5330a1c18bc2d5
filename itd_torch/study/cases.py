"""Reading a study file, checking all of it, and listing its cases.

A case is one geometry with one combination of the values in [sweep]. docs/studies.md has the keys.
"""

import copy
import glob
import hashlib
import itertools
import json
import math
import os
import re
import tomllib
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import geometry_models as gm
from geometry_models.neural.layout import is_experiment
from geometry_models.support.files import PathLike, decode_text
from geometry_models.support.tensors import check_count, check_positive, finite
from geometry_models.support.units import checked_unit

from ..io.formats import EXPORTS, SERIES, SOLUTION
from . import lattices, outputs
from .arguments import LISTED_KEYS
from .places import region
from .problems import PROBLEM_KEYS, check_problem
from .settings import LOAD_KEYS, SOLVE_KEYS, solve_arguments
from .values import Scope
from .words import as_list, checked_table, one_of

#: The newest version of the study file that can be read.
VERSION = 1
#: A study with more cases than this is refused.
_MOST_CASES = 1_000_000
#: The keys of [[geometry]] that shape the solid, as opposed to those that choose and name files.
_GEOMETRY_KEYS = (*LOAD_KEYS, *lattices.KEYS)
#: The keys of [[geometry]] that choose the shapes of a model.
_MODEL_KEYS = ("shapes", "codes", "sample", "seed")
#: The keys that each section of the file may have.
_SECTIONS = {
    "geometry": ("path", "name", *_MODEL_KEYS, *_GEOMETRY_KEYS),
    "problem": ("type", *PROBLEM_KEYS),
    "solve": SOLVE_KEYS,
    "output": ("folder", "files", *outputs.KEYS),
}


@dataclass
class Case:
    """One row of a study: all that a worker needs to solve it and to write its files."""

    name: str
    #: The name of its files, less the extension.
    stem: str
    #: The geometry's file or folder; None for a lattice by name.
    path: Path | None
    #: For a shape model: the shape's index, or a code.
    shape: int | list[float] | None
    #: For a shape model: the shape's code, however it was chosen.
    code: list[float] | None
    #: The sections of the study file, with this case's swept values in place.
    settings: dict[str, Any]
    #: Those values, by their keys in [sweep].
    swept: dict[str, Any]
    #: The study file's folder, from which relative paths start.
    base: Path
    #: The folder for the output.
    folder: Path
    #: The hash of its input, which `add_fingerprints` fills in.
    fingerprint: str = ""


@dataclass
class Study:
    """The cases of a study file, and the folder for their output."""

    folder: Path
    cases: list[Case]


def read_study(study: PathLike | Mapping[str, Any]) -> Study:
    """Read and check a study file, whose name is in every error; or the same as a mapping, which
    counts as a file study.toml in the current folder."""
    if isinstance(study, Mapping):
        return _study(_plain(study), Path.cwd() / "study.toml")
    path = Path(study)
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


def _plain(value: Any) -> Any:
    """A copy of a study's mapping that holds only what a TOML file can. None leaves its key out."""
    if isinstance(value, Mapping):
        return {str(key): _plain(x) for key, x in value.items() if x is not None}
    if isinstance(value, list | tuple | range):
        return [_plain(x) for x in value]
    if hasattr(value, "tolist"):  # a tensor, an array, or a number of NumPy's
        return value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if not isinstance(value, str | int | float):
        raise ValueError(
            f"A study holds numbers, text, lists and dicts, and not {value!r:.60}. Give a geometry "
            "by its path, and a function as a formula."
        )
    return value


def _study(document: dict[str, Any], path: Path) -> Study:
    """The study that the parsed TOML of the file at `path` describes."""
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
    folder = base / _checked_text(output.pop("folder", f"{path.stem}-results"), "output.folder")
    output = shared["output"] = {"files": [], "fluxes": [], **output}
    for key in ("files", "fluxes", "reactions"):
        if not isinstance(output.get(key, []), list):
            raise ValueError(f"output.{key} must be a list.")
    for kind in output["files"]:
        one_of(kind, [suffix[1:] for suffix in (*EXPORTS, *SERIES, *SOLUTION)], "The file type")
    if "grid" in output and outputs.array_suffix(output) is None:
        output["files"] = [*output["files"], "safetensors"]
    for on in outputs.reported_places(output):
        region(on, Scope(base))
    entries = document.get("geometry")
    if not entries:
        raise ValueError('It names no geometry; add [[geometry]] with path = "...".')
    sweep = dict(_sweeps(document.get("sweep", {}), ""))
    cases: list[Case] = []
    for entry in as_list(entries):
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
        for (name, file, shape, code), (swept, settings) in itertools.product(sources, variants):
            suffix = "".join(
                f" {key.split('.')[-1]}={as_text(value)}" for key, value in swept.items()
            )
            cases.append(Case(name + suffix, "", file, shape, code, settings, swept, base, folder))
    if not cases:
        raise ValueError("It has no case; its lists of shapes and codes are empty.")
    _name_files(cases)
    return Study(folder, cases)


def as_text(value: Any) -> str:
    """A swept value, as the name of a case and the table show it."""
    return value if isinstance(value, str) else json.dumps(value, default=str)


def _checked_text(value: Any, name: str) -> str:
    """The value of the key `name`, if it is text that can serve in a path."""
    if not isinstance(value, str) or not value or "\0" in value:
        raise ValueError(f"{name} must be text, not {value!r:.60}.")
    return value


def _sweeps(table: Any, prefix: str) -> Iterator[tuple[str, list[Any]]]:
    """Each dotted key of [sweep], with its values.

    A key may be quoted, as "solve.tol", or not, in which case TOML makes nested tables of it.
    """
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
    """A checked copy of the sections, with one value of each swept key in its place."""
    settings = copy.deepcopy(sections)
    sweepable = {"geometry": _GEOMETRY_KEYS, "problem": _SECTIONS["problem"], "solve": SOLVE_KEYS}
    for key, value in swept.items():
        if match := re.fullmatch(rf"problem\.({'|'.join(LISTED_KEYS)})\.(\d+)\.(\w+)", key):
            tables = settings["problem"].get(match[1])
            if (
                not isinstance(tables, list)
                or not all(isinstance(table, dict) for table in tables)
                or int(match[2]) >= len(tables)
            ):
                kind = "condition" if match[1] == "boundary" else match[1]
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


def _check(settings: dict[str, Any], base: Path) -> None:
    """Check everything about a case that can be known without opening its geometry."""
    problem, output = settings["problem"], settings["output"]
    solve_arguments(settings["solve"])
    check_problem(problem, output, Scope(base))
    outputs.check_output(output, problem, [Path(f"u.{kind}") for kind in output["files"]])
    for key, value in settings["geometry"].items():
        if key == "side":
            one_of(value, ("bright", "dark"), "The side")
        elif key == "units":
            checked_unit(value)
        elif key in ("key", "voxel_type"):
            _checked_text(value, key)
        elif key == "smooth":
            check_positive(1 if value == 0 else value, key)
        elif key == "without":
            for pattern in as_list(value):
                _checked_text(pattern, key)
        elif key == "lattice":
            lattices.built(None, settings["geometry"], base)
        elif key not in lattices.KEYS:
            finite(None if isinstance(value, str) else value, key)


def _sources(
    entry: dict[str, Any], base: Path, output: Path
) -> Iterator[tuple[str, Path | None, Any, list[float] | None]]:
    """The name, `path`, `shape` and `code` of each geometry that one [[geometry]] stands for."""
    if "lattice" in entry:
        if unused := [key for key in entry if key not in ("name", "units", *lattices.KEYS)]:
            raise ValueError(
                f"geometry.{unused[0]} does not go with a lattice by name; leave one out."
            )
        yield _checked_text(entry.get("name", entry["lattice"]), "geometry.name"), None, None, None
        return
    paths: list[Path] = []
    for value in as_list(entry.get("path")):
        pattern = _checked_text(value, "geometry.path")
        if (base / pattern).exists():
            paths.append(base / pattern)
            continue
        # A study must not take its own results for input when it runs again.
        names = sorted(glob.glob(pattern, root_dir=base, recursive=True))  # noqa: PTH207
        matches = [
            p
            for p in (base / name for name in names)
            if output.resolve() == base or not p.resolve().is_relative_to(output.resolve())
        ]
        if not matches:
            raise ValueError(f"The path {pattern!r} matches nothing in {base}.")
        paths += matches
    for path in paths:
        name = path.name
        if "name" in entry:
            name = _checked_text(entry["name"], "geometry.name") + (
                f" {name}" if len(paths) > 1 else ""
            )
        if is_experiment(path):
            for label, shape, code in _shapes(entry, path):
                yield f"{name} {label}", path, shape, code
        elif any(key in entry for key in _MODEL_KEYS):
            raise ValueError(
                f"shapes, codes and sample go with a DeepSDF folder, and {path} is none."
            )
        else:
            yield name, path, None, None


def _shapes(entry: dict[str, Any], path: Path) -> Iterator[tuple[str, Any, list[float]]]:
    """The name, `Case.shape` and the code of each shape that is chosen from a shape model."""
    model, codes = gm.DeepSDF.load(path), entry.get("codes", [])
    chosen = entry.get("shapes", [] if "codes" in entry or "sample" in entry else "all")
    for shape in range(len(model.codes)) if chosen == "all" else as_list(chosen):
        index = model._index(shape)
        yield model.names[index], index, model.codes[index].tolist()
    if not isinstance(codes, list) or not all(isinstance(code, list) for code in codes):
        raise ValueError("codes must be a list of lists of numbers.")
    for number, code in enumerate(codes):
        values = model._code(code).tolist()
        yield f"code {number}", code, values
    if "sample" in entry:
        check_count(entry["sample"], "geometry.sample", 1, _MOST_CASES)
        for number, drawn in enumerate(model.sample(entry["sample"], seed=entry.get("seed", 0))):
            yield f"sample {number}", drawn.code.tolist(), drawn.code.tolist()
    elif "seed" in entry:
        raise ValueError("seed goes with sample, the number of shapes to draw.")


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
