"""The manual's examples, run in order on small stand-ins for the files that they name."""

import re
import shlex
import subprocess

import nibabel
import numpy as np
import pytest
from helpers import FIXTURES, block
from scipy import ndimage

import geometry_models as gm
import itd_torch as itd
from itd_torch.cli.demo import _copy_inputs
from scripts.problems import cases
from scripts.problems.cases import ball_voxels

PAGES = [cases.ROOT / "README.md", *sorted((cases.ROOT / "docs").glob("*.md"))]
#: The examples of each release, as they stood.
RELEASED = sorted(FIXTURES.glob("manual-*/*.txt"))
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.fixture
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    block([0, 0, 0], [2, 1, 0.8]).export("bracket.stl")
    nibabel.save(
        nibabel.Nifti1Image(600 * ball_voxels(12, is_grey=True)[0], np.eye(4)), "ct.nii.gz"
    )
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(20, 20, 20)), 2)
    np.save("rock.npy", (noise > np.median(noise)).astype(np.uint8))
    (tmp_path / "demo").mkdir()
    _copy_inputs(tmp_path / "demo")


def pages_with_examples():
    """A released page whose examples all still stand in the manual is run only there."""
    blocks = {page: set(BLOCK.findall(page.read_text())) for page in PAGES + RELEASED}
    kept = [old for old in RELEASED if any(blocks[old] <= blocks[page] for page in PAGES)]
    return [page for page, own in blocks.items() if own and page not in kept]


@pytest.mark.parametrize("page", pages_with_examples(), ids=lambda p: f"{p.parent.name}/{p.name}")
def test_examples_run(page, inputs, tmp_path, command):
    names = {}
    for language, code in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "toml":
            (tmp_path / "study.toml").write_text(code)
        else:
            assert subprocess.run(["bash", "-n"], input=code, text=True).returncode == 0
            for line in code.splitlines() if language == "sh" else ():
                if line.startswith("itd "):
                    status, _, errors = command(*shlex.split(line, comments=True)[1:])
                    assert status == 0, errors


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_tables_are_filled(page):
    text = page.read_text()
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", text)
    assert [target for target in targets if not (page.parent / target).exists()] == []
    assert not re.search(r"<!-- \w+ -->\n<!-- /", text)


def test_every_public_name_is_in_the_api_page():
    text = (cases.ROOT / "docs/api.md").read_text()
    assert [
        name for name in (*gm.__all__, *itd.__all__) if not re.search(rf"`{name}\b", text)
    ] == []
