"""Whatever happens to a file, `load` gives a solid or a `GeometryError`."""

import gzip

import nibabel
import pytest
import writers
from hypothesis import given, settings
from hypothesis import strategies as st
from writers import BLOCK, cuboid, mesh_xml, model_xml, prism, three_mf

import geometry_models as gm

BOX, DATA = cuboid([0, 0, 0], [4, 3, 2]), BLOCK.tobytes("F")
BEAM = '<b:beamlattice radius="1" cap="butt"><b:beams><b:beam v1="0" v2="7"/></b:beams>'
BEAM += "</b:beamlattice>"
FILES = {
    "a.obj": writers.obj(*prism()),
    "a.off": writers.off(*prism()),
    "binary.off": writers.binary_off(*prism()),
    "a.ply": writers.ply(*prism()),
    "binary.ply": writers.ply(*prism(), "<"),
    "a.stl": writers.stl(*BOX),
    "binary.stl": writers.binary_stl(*BOX),
    "a.3mf": model_xml(f'<object id="1">{mesh_xml(*BOX, BEAM)}</object>').encode(),
    "a.nrrd": writers.nrrd() + DATA,
    "packed.nrrd": writers.nrrd(encoding="gzip") + gzip.compress(DATA, mtime=0),
    "a.mha": writers.metaimage() + DATA,
    "a.isq": writers.isq(BLOCK),
    "a.nii": nibabel.Nifti1Image(BLOCK, None).to_bytes(),
}
JUNK = st.binary(max_size=4) | st.sampled_from(
    [b"-", b"9" * 12, b"nan", b"e99", b"\xff" * 4, b"\n"]
)


def outcome(path, content):
    path.write_bytes(three_mf(content) if path.suffix == ".3mf" else content)
    try:
        return gm.load(path)
    except gm.GeometryError:
        return None


@pytest.mark.parametrize("name", FILES)
@settings(max_examples=40)
@given(
    edits=st.lists(st.tuples(st.integers(0, 1500), st.integers(0, 4), JUNK), min_size=1, max_size=3)
)
def test_a_changed_file(name, tmp_path, edits):
    content = FILES[name]
    for place, length, junk in edits:
        start = place % (min(len(content), 400) if len(content) > 5000 else len(content))
        content = content[:start] + junk + content[start + length :]
    geometry = outcome(tmp_path / name, content)
    assert geometry is None or geometry(geometry.bounds).isfinite().all()


@pytest.mark.parametrize("name", [name for name in FILES if name != "a.obj"])  # which has no counts
@settings(max_examples=20)
@given(share=st.floats(0, 1))
def test_a_file_cut_short_is_whole_or_refused(name, tmp_path, share):
    clean = outcome(tmp_path / name, FILES[name])
    geometry = outcome(tmp_path / name, FILES[name][: int(share * len(FILES[name]))])
    points = clean.bounds[0] + (clean.bounds[1] - clean.bounds[0]) * clean.bounds.new_tensor(
        [[0.1], [0.9]]
    )
    assert geometry is None or geometry(points).tolist() == pytest.approx(clean(points).tolist())
