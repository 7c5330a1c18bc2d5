from math import pi

import numpy as np
import pytest
from writers import cuboid, loaded, measures, mesh_xml, model_xml, three_mf

import geometry_models as gm
import itd_torch as itd
from geometry_models.readers.meshes import beams

BOX, CORNER = cuboid([0, 0, 0], [4, 3, 2]), cuboid([3, 2, 1], [5, 4, 3])
OBJECTS = f'<object id="1">{mesh_xml(*BOX)}</object><object id="2">{mesh_xml(*CORNER)}</object>'
ROD = [[1, 1.5, -3], [1, 1.5, 7]]


@pytest.fixture
def read(tmp_path):
    def written(*model, parts=None):
        (tmp_path / "a.3mf").write_bytes(three_mf(model_xml(*model), parts))
        return loaded(tmp_path / "a.3mf")[0]

    return written


def lattice(attributes="", beam="", balls=""):
    return (
        f'<b:beamlattice radius="0.5" minlength="0.01" {attributes}><b:beams>'
        f'<b:beam v1="0" v2="1" {beam}/><b:beam v1="0" v2="0"/></b:beams>{balls}</b:beamlattice>'
    )


@pytest.mark.parametrize(
    ("attributes", "beam", "volume"),
    [
        ('cap="butt"', "", 2.5),
        ("", "", 2.5 + 1 / 6),
        ('cap="butt"', 'r1="1" cap2="hemisphere"', 10 + 2 / 3),
        ('cap="hemisphere"', 'r1="1" r2="0.5"', 17.5 / 3 + 2 / 3 + 1 / 12),
        ('cap="butt" ballmode="all" ballradius="1"', "", 2.5 + 8 / 3 - 4 / 3 * (1 - 0.75**1.5)),
        ('clippingmode="inside" clippingmesh="1"', "", 0.5),
        ('cap="butt" clippingmode="outside" clippingmesh="1"', "", 2),
    ],
)
def test_beams_have_their_volume(attributes, beam, volume, read):
    rod = f'<object id="3">{mesh_xml(ROD, extra=lattice(attributes, beam))}</object>'
    stretched = '<item objectid="3" transform="-2 0 0 0 1 0 0 0 1 5 0 0"/>'
    geometry = read(OBJECTS + rod, stretched, 'requiredextensions="b"')
    assert measures(geometry).volume == pytest.approx(2 * pi * volume, rel=1e-3)


def test_beams_are_as_round_as_tol_asks(read, monkeypatch):
    monkeypatch.setattr(beams, "_SIDES", 12)  # as in a large lattice
    rod = read(f"""<object id="1">{mesh_xml(ROD, extra=lattice('cap="butt"'))}</object>""")
    assert measures(rod, tol=1e-5).area == pytest.approx(10.5 * pi, rel=1e-4)
    walls = [itd.Dirichlet(0, "zmin"), itd.Neumann(0, "zmax"), itd.Neumann(1)]
    flux = itd.solve(itd.Poisson(rod, boundary=walls)).flux("zmin")
    assert float(flux) == pytest.approx(10 * pi, rel=1e-3)


def test_beams_join_their_mesh(read):
    content = mesh_xml([*ROD, *BOX[0]], np.add(BOX[1], 2), lattice('cap="butt"'))
    volume = measures(read(f'<object id="1">{content}</object>')).volume
    assert volume == pytest.approx(24 + 2 * pi, rel=1e-4)


@pytest.mark.parametrize(
    ("operation", "volume"), [("union", 31), ("difference", 23), ("intersection", 1)]
)
def test_booleans(operation, volume, read):
    shape = (
        f'<object id="3"><bo:booleanshape objectid="1" operation="{operation}">'
        '<bo:boolean objectid="2"/></bo:booleanshape></object>'
    )
    assert measures(read(OBJECTS + shape, '<item objectid="3"/>')).volume == pytest.approx(volume)


@pytest.mark.parametrize(
    ("role", "volume"),
    [("ModelPart", 31), ("NegativeVolume", 23), ("ParameterModifier", 24), ("SupportBlocker", 24)],
)
def test_volumes_of_prusaslicer(role, volume, read):
    both = mesh_xml([*BOX[0], *CORNER[0]], [*BOX[1], *np.add(CORNER[1], 8)])
    settings = (
        '<config><object id="1"><volume firstid="0" lastid="11"/><volume firstid="12" lastid="23">'
        f'<metadata type="volume" key="volume_type" value="{role}"/></volume></object></config>'
    )
    parts = {"Metadata/Slic3r_PE_model.config": settings}
    found = measures(read(f'<object id="1">{both}</object>', parts=parts))
    assert found.volume == pytest.approx(volume)


@pytest.mark.parametrize(
    ("role", "volume"), [("normal_part", 31), ("negative_part", 23), ("modifier_part", 24)]
)
def test_parts_of_bambu_studio(role, volume, read):
    links = "".join(f'<component p:path="/3D/Objects/o.model" objectid="{n}"/>' for n in (1, 2))
    parts = {
        "3D/Objects/o.model": model_xml(OBJECTS, "", 'unit="centimeter"'),
        "Metadata/model_settings.config": (
            f'<config><object id="1"><part id="1"/><part id="2" subtype="{role}"/>'
            "</object></config>"
        ),
    }
    found = measures(read(f'<object id="1"><components>{links}</components></object>', parts=parts))
    assert found.volume == pytest.approx(1000 * volume)


@pytest.mark.parametrize(
    ("marked", "item"),
    [
        ('id="2" type="support">', ""),
        ('id="2">', 'printable="0"'),
        (
            'id="2"><metadatagroup><metadata name="cura:infill_mesh">True'
            "</metadata></metadatagroup>",
            "",
        ),
    ],
)
def test_what_is_no_part_is_left_out(marked, item, read):
    build = f'<item objectid="1"/><item objectid="2" {item}/>'
    assert measures(read(OBJECTS.replace('id="2">', marked), build)).volume == pytest.approx(24)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        ((OBJECTS, '<item objectid="1"/>', 'requiredextensions="d"'), "displacement"),
        (('<object id="1"><d:displacementmesh/></object>',), "displacementmesh"),
        (('<object id="1"><components><component objectid="1"/></components></object>',), "itself"),
    ],
)
def test_what_is_not_read_is_named(model, words, read):
    with pytest.raises(gm.GeometryError, match=words):
        read(*model)
