"""Writing measured tables into the docs."""

import re

import torch

from scripts.problems import cases


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def hardware(device="cpu"):
    if device != "cpu":
        return torch.cuda.get_device_name(device)
    threads = torch.get_num_threads()
    return "one CPU thread" if threads == 1 else f"{threads} CPU threads"


def publish(page, name, text):
    """Replace what stands between the page's two marks of that name."""
    path = cases.ROOT / "docs" / page
    marked = re.compile(rf"(<!-- {name} -->\n).*?(<!-- /{name} -->)", re.DOTALL)
    content, count = marked.subn(lambda match: f"{match[1]}{text}\n{match[2]}", path.read_text())
    if count != 1:
        raise SystemExit(f"{path} has no place marked {name}.")
    path.write_text(content)
