"""From a command's flags to the tables that a study file would hold.

A flag has the name of the study's key. Only those values are rewritten here that the command line
packs into one word, such as `--robin 2,10@xmax`. From then on, commands and studies share the code.
"""

import re
from argparse import Namespace
from collections.abc import Callable
from typing import Any

from ..study import outputs
from ..study.arguments import HEAT_CONDITIONS, MATERIAL_KEYS, SUPPORTS_AND_LOADS
from ..study.problems import PROBLEM_KEYS
from ..study.words import split_commas
from .common import flags


def problem_table(arguments: Namespace) -> dict[str, Any]:
    """The [problem] of a command that solves."""
    table = {
        key: _READERS[key](value) if key in _READERS else value
        for key, value in flags(arguments, ("type", *PROBLEM_KEYS)).items()
    }
    if arguments.conditions:
        if "boundary" in table:
            raise ValueError(
                "Give --boundary or conditions, not both; --dirichlet VALUE covers the rest."
            )
        table["boundary"] = [_condition(kind, text) for kind, text in arguments.conditions]
    if arguments.command == "solve":
        table["type"] = "heat" if "duration" in table else "poisson"
        table.setdefault("source", 0 if "boundary" in table else 1)
        if "material" in table:
            table["material"] = _materials(table["material"], {})
    elif "material" in table:
        table["material"] = _materials(table["material"], flags(arguments, MATERIAL_KEYS))
    return table


def output_table(arguments: Namespace) -> dict[str, Any]:
    """The [output] of a command, less its files."""
    table = flags(arguments, outputs.KEYS)
    return {**table, "at": _assignments(table.get("at", []), "--at", "NAME=VALUE")}


def _assignments(texts: list[str], flag: str, form: str) -> dict[str, str]:
    """The values by name, from a repeated flag such as `--at E=2,F=4`. Errors show its `form`."""
    pairs = [part.partition("=") for text in texts for part in split_commas(text)]
    values = {name.strip(): value for name, _, value in pairs}
    if len(values) < len(pairs) or not all(values.values()):
        raise ValueError(f"{flag} takes {form}, once for each name, not {', '.join(texts)!r:.60}.")
    return values


def _parameters(texts: list[str]) -> dict[str, list[str]]:
    """The ends of each parameter's range, from each --parameter NAME=LOW:HIGH."""
    ranges = _assignments(texts, "--parameter", "NAME=LOW:HIGH")
    return {name: ends.split(":") for name, ends in ranges.items()}


def _scans(texts: list[str]) -> dict[str, str]:
    """The file of each scan, from each --scan NAME=FILE."""
    files = {name.strip(): file for name, _, file in (text.partition("=") for text in texts)}
    if len(files) < len(texts) or not all(files.values()):
        raise ValueError(
            f"--scan takes NAME=FILE, once for each name, not {' '.join(texts)!r:.60}."
        )
    return files


def _by_part(texts: list[str]) -> Any:
    """From VALUE or LABEL:VALUE,LABEL:VALUE; or from each VALUE@PLACE, and one for the rest."""
    if any("@" in text for text in texts):
        entries = (text.partition("@") for text in texts)
        return [{"value": value, **_place(place)} for value, _, place in entries]
    parts = split_commas(text := texts[-1] or "1")
    if all(re.match(r"[^:a-zA-Z]+:", part) for part in parts):
        return dict(part.split(":", 1) for part in parts)
    return text


def _place(text: str) -> dict[str, str]:
    """The entry of a table for what follows an @: a label, a region, or nothing."""
    return {"label" if text.isdecimal() else "on": text} if text else {}


#: The flags whose text is not yet the value of the study's key, and what makes it so.
_READERS: dict[str, Callable[[Any], Any]] = {
    "parameters": _parameters,
    "scans": _scans,
    "source": _by_part,
    "conductivity": _by_part,
    "capacity": _by_part,
}


def _condition(kind: str, text: str) -> dict[str, Any]:
    """A boundary condition's table, from VALUES[@ON], or from ON alone if it takes no values.
    For --interface, `kind` is the name of its value."""
    if kind == "surface-power":
        return _condition("power", text) | {"surface": True}
    if kind in ("conductance", "stiffness"):
        value, *sides = split_commas(text, "@")
        if len(sides) not in (1, 2):
            raise ValueError(f"--interface takes {kind.upper()}@BODY[@BODY], not {text!r}.")
        law = {} if value == "bonded" else {kind: value}
        return {"type": "interface", **law, **dict(zip("ab", sides, strict=False))}
    _, names = (HEAT_CONDITIONS | SUPPORTS_AND_LOADS)[kind]
    values, _at, on = text.partition("@") if names else ("", "", text)
    parts = split_commas(values)
    table = {"type": kind, **({"on": on} if on else {})}
    if kind in HEAT_CONDITIONS:
        if len(parts) != len(names):
            raise ValueError(f"--{kind} takes {','.join(names).upper()}[@ON], not {text!r}.")
        return table | dict(zip(names, parts, strict=True))
    if kind == "displacement":
        if len(parts) not in (2, 3):
            raise ValueError(f"--displacement takes X,Y[,Z][@ON], each a value or free: {text!r}.")
        pairs = zip(names, parts, strict=False)
        return table | {axis: part for axis, part in pairs if part not in ("", "free")}
    # A load has one argument, which is a number or a vector.
    return {**table, **dict.fromkeys(names, values)}


def _materials(texts: list[str], rest: dict[str, Any]) -> Any:
    """The `material` of elasticity, from each --material and from flags such as --young. Those
    flags, in `rest`, describe the material wherever no other is placed."""
    if entries := rest.get("stiffness"):
        # The matrix is 3 by 3 for plane stress, and otherwise 6 by 6.
        side = 6 if len(entries) > 9 else 3
        rest["stiffness"] = [entries[k : k + side] for k in range(0, len(entries), side)]
    tables = [*map(_material, texts), *([rest] if rest else [])]
    is_uniform = len(tables) == 1 and not {"on", "label"} & set(tables[0])
    return tables[0] if is_uniform else tables or None


def _material(text: str) -> dict[str, Any]:
    """A material's table, from a name or young=E,poisson=NU, and then perhaps @LABEL or @ON."""
    values, _, place = text.partition("@")
    pairs = [
        part.partition("=") for part in split_commas(values if "=" in values else f"name={values}")
    ]
    if not all(equals for _, equals, _ in pairs):
        raise ValueError(
            f"--material takes a name or young=E,poisson=NU[,...], then @LABEL or @ON: {text!r}."
        )
    table = {name.strip(): value for name, _, value in pairs}
    return table | _place(place)
