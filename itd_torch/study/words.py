"""Checks of the names and lists in a study file or a command."""

import difflib
from collections.abc import Collection
from typing import Any


def one_of(value: Any, known: Collection[str], what: str) -> str:
    """The value, if it is known. Otherwise the error calls it `what`, and suggests the nearest."""
    if isinstance(value, str) and value in known:
        return value
    nearest = difflib.get_close_matches(str(value).lower(), known, 1, 0.5)
    hint = f"did you mean {nearest[0]!r}?" if nearest else f"use one of {', '.join(known)}."
    raise ValueError(f"{what} {value!r:.60} is unknown; {hint}")


def checked_table(table: Any, known: Collection[str], where: str) -> dict[str, Any]:
    """The table, if all its keys are known. `where` names it in errors."""
    if not isinstance(table, dict):
        raise ValueError(f"{where} must be a table of keys and values.")
    for key in table:
        one_of(key, known, f"In {where}, the key")
    return table


def as_list(value: Any) -> list[Any]:
    """For a key that takes one value or a list of them."""
    return value if isinstance(value, list) else [value]


def split_commas(text: str, mark: str = ",") -> list[str]:
    """Split at the commas outside parentheses, so that a formula such as max(x, y) stays whole.
    Another `mark` may take the place of the comma."""
    parts, depth = [""], 0
    for character in text:
        depth += (character == "(") - (character == ")")
        if character == mark and not depth:
            parts.append("")
        else:
            parts[-1] += character
    return [part.strip() for part in parts]
