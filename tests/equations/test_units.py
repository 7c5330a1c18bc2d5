"""Data with units: their spellings, the scale of temperature, and warnings about bare numbers."""

import json

import pint
import pytest
import torch
from helpers import block
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

import geometry_models as gm
import itd_torch as itd
from itd_torch.equations.units import kinds, spelling
from itd_torch.equations.units.stated import split, unit_of

POUND, INCH, FOOT, BTU, STEFAN = 4.4482216152605, 0.0254, 0.3048, 1055.056, 5.670374419e-8
#: 100 mm long and 20 mm wide.
BAR = gm.Box([0, 0], [100, 20]).in_units("mm")
CUBE = gm.Box([0, 0, 0], [10, 10, 10]).in_units("mm")


def warnings_of(problem):
    return " ".join(problem._weak_form().notes)


@pytest.mark.parametrize(
    ("kind", "size", "spellings"),
    [
        (kinds.FILM_COEFFICIENT, 1, "W/m2K|W/(m^2 K)|W/m²·K|W/m^2/K|W m-2 K-1|W/m2-°C|W/m**2*degC"),
        (kinds.FILM_COEFFICIENT, BTU / 3600 / FOOT**2 * 1.8, "Btu/(h ft2 F)|BTU/hr-ft^2-°F"),
        (kinds.CONDUCTIVITY, 1, "W/mK|W/m.K|W/(m*K)|mW/mmK|watt/meter/kelvin|W m⁻¹ K⁻¹|W/m deg C"),
        (kinds.STRESS, 1e6, "N/mm2|MPa|N/mm²|MN/m^2|N*mm^(-2)"),
        (kinds.STRESS, POUND / INCH**2, "psi|lbf/in2|lb/in^2"),
        (kinds.MOMENT, 1, "Nm|N m|N·m|kNmm|N-m"),
        (kinds.MOMENT, POUND * INCH, "in-lb|lbf in"),
        (kinds.DENSITY, 1e3, "g/cm3|t/m3|kg/dm^3|g/cc"),
        (kinds.EXPANSION, 1e-6, "ppm/K|µm/m/K|um/(m °C)"),
        (kinds.EXPANSION, 1.8, "1/F|/degF|in/in/°F"),
        (kinds.ACCELERATION, 9.80665, "g"),
        (kinds.RADIATION_COEFFICIENT, STEFAN, "sigma"),
        (kinds.CAPACITY, 1e6, "J/cm3K|MJ/(m^3 K)"),
    ],
)
def test_spellings(kind, size, spellings):
    for text in spellings.split("|"):
        assert unit_of(text, kind, "It")[0].size == pytest.approx(size, rel=1e-6), text


@settings(max_examples=300)
@given(st.lists(st.sampled_from([*"()/^*-.29 ", "**", "km", "W", "K", "C", "dB", "pi", "_"])))
def test_any_text_is_a_unit_or_is_refused(pieces):
    try:
        unit, _ = unit_of("".join(pieces), kinds.CONDUCTIVITY, "It")
    except ValueError as error:
        assert "a conductivity" in str(error)
    else:
        assert 0 < unit.size < float("inf")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: itd.Robin("10 W/mK", 20), "heat transfer coefficient.*which is a conductivity"),
        (lambda: itd.Force("0, 0, 2 kg", "xmax"), "needs a force.*which is a mass"),
        (lambda: itd.Force("2 kN", "xmax"), "a component for each axis"),
        (lambda: itd.Dirichlet("20 W"), "needs a temperature"),
        (lambda: itd.Dirichlet("20 mK"), "needs a temperature"),
        (lambda: itd.Dirichlet("-300 C"), "below absolute zero"),
        (lambda: itd.Material(capacity="900 J/kgK"), "per volume.*which is a specific heat"),
        (lambda: itd.Material(young="-1 GPa", poisson=0), "must be positive"),
        (lambda: itd.Pressure("9**9**9 Pa", None), "cannot be read"),
        (lambda: itd.Pressure("1 ((km/m)^9)^9 Pa", None), "power above 9"),
        (lambda: itd.Pressure("1,5 bar", None), "cannot be read"),
        (lambda: itd.Pressure("1e999 bar", None), "finite"),
        (lambda: itd.Pressure("2 mpa", None), "capitals count"),
        (lambda: itd.Poisson(gm.Box([0, 0], [1, 1]), boundary="20 C"), "--units mm"),
        (lambda: itd.Poisson(CUBE, boundary=[itd.Power("1 W/m", "xmin"), itd.Robin(1, 0)]), "3D"),
        (lambda: itd.Heat(BAR, duration=1, conductivity="5 W/mK"), "give a capacity"),
        (lambda: itd.Heat(BAR, duration="1 m"), "needs a time"),
        (lambda: itd.Elasticity(BAR, "steel", boundary=[], gravity="-z"), "2D"),
        (lambda: itd.Heat(BAR, duration=1, boundary="70 F", initial=70), "initial has no unit"),
        (
            lambda: itd.Poisson(
                BAR, boundary=[itd.Dirichlet(400, "xmin"), itd.Radiation("1 sigma", "20 C")]
            ),
            "Dirichlet.* has no unit",
        ),
    ],
)
def test_what_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_the_forms_in_which_a_unit_is_given():
    registry = pint.UnitRegistry()
    for total in (
        "1, 0, -2 kN",
        "(1, 0, -2) kN",
        ([1, 0, -2], "kN"),
        (torch.tensor([1.0, 0, -2]), "kN"),
        [1000, 0, "-2kN"],
        registry.Quantity([1, 0, -2], "kN"),
    ):
        form = itd.Elasticity(CUBE, "steel", boundary=itd.Force(total, "xmax"))._weak_form()
        assert [float(x) for x, _ in form.conditions[0].supply] == pytest.approx([1e3, 0, -2e3])
    air = itd.Robin(registry("10 W/(m^2 K)"), registry.Quantity(77, "degF"))
    (wall,) = itd.Poisson(CUBE, boundary=air)._weak_form().conditions
    assert [float(x) for x, _ in wall.data] == pytest.approx([1e-5, 25])
    assert split(["1 N", "2 N"])[1] is None and split((2e-5, "1/K"))[1] == "1/K"


@pytest.mark.parametrize(("unit", "metres"), [("mm", 1e-3), ("in", INCH), ("m", 1)])
def test_one_job_in_any_unit(unit, metres):
    """A bar is heated at one end and cooled at the other, and is then pulled while it is hot."""
    bar = gm.Box([0, 0, 0], [0.1 / metres, 0.02 / metres, 0.02 / metres]).in_units(unit)
    metal = itd.Material(
        young="10e6 psi",
        poisson=0,
        density="2.7 g/cm3",
        expansion="13e-6 /degF",
        conductivity="1.5 W/(cm K)",
    )
    walls = [itd.Power("2000 mW", "xmin"), itd.Robin("0.05 W/cm2K", "77 degF", "xmax")]
    heat = itd.solve(itd.Poisson(bar, conductivity=metal, boundary=walls), cells=5)
    assert heat.report.units["temperature"] == "°C" and not heat.report.warnings
    assert float(heat.max()) == pytest.approx(25 + 5000 / 500 + 5000 * 0.1 / 150, rel=1e-5)
    held = [*map(itd.Sliding, ("xmin", "ymin", "zmin")), itd.Force("0.2, 0, 0 kip", "xmax")]
    problem = itd.Elasticity(
        bar, metal, boundary=held, gravity="+x", temperature=heat, reference_temperature="293.15 K"
    )
    u, young = itd.solve(problem, cells=5), 10e6 * POUND / INCH**2
    weight = 2700 * 9.80665 * 0.1 * 4e-4
    assert -float(u.reaction()[0]) == pytest.approx(200 * POUND + weight, rel=1e-5)
    stretch = (200 * POUND + weight / 2) / 4e-4 / young + 13e-6 * 1.8 * (15 + 5 / 3)
    end = u([[0.1 / metres, 0.01 / metres, 0.01 / metres]])[0, 0]
    assert float(end) * metres == pytest.approx(0.1 * stretch, rel=1e-3)


@pytest.mark.parametrize(
    ("hot", "ambient", "scale", "zero"),
    [
        ("500 C", "-20 C", "°C", 273.15),
        ("773.15 K", "-4 F", "°C", 273.15),
        (773.15, "253.15 K", "K", 0),
    ],
)
def test_radiation_in_any_scale(hot, ambient, scale, zero):
    walls = [itd.Dirichlet(hot, "xmin"), itd.Radiation("0.8 sigma", ambient, "xmax")]
    u = itd.solve(itd.Poisson(BAR, conductivity="titanium", boundary=walls), cells=4, tol=1e-5)
    end = brentq(lambda t: 67 * (773.15 - t) - 0.8 * STEFAN * (t**4 - 253.15**4), 200, 800)
    assert u.report.units["temperature"] == scale
    assert float(u([[100, 10]])) + zero == pytest.approx(end, rel=1e-5)


def test_units_on_tensors_functions_and_placeholders():
    k = torch.tensor(50.0, dtype=torch.float64, requires_grad=True)
    walls = [
        itd.Neumann((lambda x: 1 + 0 * x[:, 0], "kW/m2"), "xmin"),
        itd.Dirichlet("0 C", "xmax"),
    ]
    problem = itd.Poisson(BAR, conductivity=(k, "W/mK"), boundary=walls)
    for value in (50, 25):  # The problem follows a tensor that an optimiser changes.
        k.data.fill_(value)
        (slope,) = torch.autograd.grad(itd.solve(problem, cells=4)([[0, 10]]), k)
        assert float(slope) == pytest.approx(-100 / value**2, rel=1e-4)
    ranged = (itd.Parameter("k", 10, 100), "W/mK")
    family = itd.solve(itd.Poisson(BAR, conductivity=ranged, boundary=walls), cells=4)
    assert float(family.at(k=20).max()) == pytest.approx(5, rel=1e-2)
    rising = (itd.OfTemperature(lambda u: 10 + 5 * u), "W/mK")  # 10 u + 2.5 u^2 = 100
    u = itd.solve(itd.Poisson(BAR, conductivity=rising, boundary=walls), cells=4)
    assert float(u.max()) == pytest.approx(44**0.5 - 2, rel=1e-3)
    ramp = (itd.InTime([[0, 32], [60, 212]]), "degF")
    warmed = itd.Heat(BAR, duration="1 min", conductivity="copper", boundary=ramp, initial="0 C")
    u = itd.solve(warmed, cells=8)
    assert float(u.at(time=30)([[0, 10]])) == pytest.approx(50, rel=1e-2)
    assert "Times are in seconds" in u.report.warnings[0]


def test_implausible_bare_numbers_get_a_warning():
    def heat(*walls, k="aluminium"):
        return itd.Poisson(CUBE, conductivity=k, boundary=list(walls))

    def stress(material="steel", **loads):
        return itd.Elasticity(CUBE, material, boundary=itd.Fixed("zmin"), **loads)

    (warning,) = itd.solve(heat(itd.Robin(10, 20)), cells=2).report.warnings
    assert "1e+07 W/(m^2 K)" in warning and "write '10 W/(m^2 K)'" in warning
    assert "'25 degC'" in warnings_of(heat(itd.Radiation(4e-14, 25)))
    assert "'0.8 sigma'" in warnings_of(heat(itd.Radiation(0.8, 300)))
    assert "'20 degC'" in warnings_of(heat(itd.Dirichlet(20, "xmin"), itd.Dirichlet("300 K")))
    assert "'300 K'" in warnings_of(heat(itd.Dirichlet(300, "xmin"), itd.Dirichlet("20 C")))
    assert "'167 W/(m K)'" in warnings_of(heat(itd.Robin("10 W/m2K", 20), k=167))
    assert "'0, 0, -9.81 m/s^2'" in warnings_of(stress(gravity=[0, 0, -9.81]))
    assert "no reference_temperature" in warnings_of(stress(temperature=80))
    in_si = itd.Material(young=210e9, poisson=0.3, density=7850)
    assert "'2.1e+11 Pa'" in warnings_of(stress(in_si, gravity="-z"))
    assert "starts at 0 K" in warnings_of(itd.Heat(CUBE, duration=1, boundary="300 K"))
    assert "1 J/(mm^3 K)" in warnings_of(itd.Heat(CUBE, duration="1 s", initial=5))
    flat = itd.Elasticity(BAR, "steel", boundary=itd.Force("1, 0 kN", "xmax"))
    assert "thickness of 1 mm" in warnings_of(flat)
    for plausible in (
        heat(itd.Robin(1e-5, 20)),
        heat(itd.Robin(10, 20), k=167),  # Nothing fixes the units here.
        heat(itd.Radiation(4e-14, 300)),
        heat(itd.Dirichlet(80, "xmin"), itd.Robin("10 W/m2K", "20 C")),
        stress(gravity=[0, 0, -9810]),
        stress(temperature=80, reference_temperature=0),
    ):
        assert warnings_of(plausible) == ""


def test_bare_numbers_do_not_load_pint(monkeypatch):
    spelling.readings.cache_clear()
    monkeypatch.setattr(spelling, "_registry", None)
    assert "W/(m^2 K)" in warnings_of(
        itd.Poisson(BAR, conductivity="steel", boundary=itd.Robin(10, 0))
    )


def test_units_in_flags_and_studies(command, tmp_path):
    block([0, 0, 0], [10, 10, 10]).export(path := tmp_path / "cube.stl")
    common = path, "--units", "mm", "--cells", "3", "--json"
    words = "--power", "2W@xmin", "--robin", "500 W/m2K,20 + 5 C@xmax", "-o", tmp_path / "u.itd"
    heat = json.loads(command("solve", *common, "--conductivity", "100,1,1 W/mK", *words)[1])
    assert heat["max"] == pytest.approx(25 + 40 + 2, rel=1e-3)
    words = "--material", "steel", "--fixed", "zmin", "--force", "1,0,-2 kN@zmax", "--gravity", "-z"
    words += "--temperature", tmp_path / "u.itd", "--reference-temperature", "68 F"
    stress = json.loads(command("stress", *common, *words)[1])
    assert stress["reaction_x"] == pytest.approx(-1000, rel=1e-5)
    assert stress["reaction_z"] - 2000 == pytest.approx(7.9e-3 * 9.80665, rel=5e-2)

    words = "--parameter", "W=1:2", "--power", "2 W@xmin", "--dirichlet", "W@xmax"
    assert "W is a parameter" in command("solve", *common, *words)[2]

    (tmp_path / "power.csv").write_text("0,0\n120,2000\n")
    study = {
        "geometry": [{"path": path, "units": "mm"}],
        "problem": {
            "type": "heat",
            "duration": "2 min",
            "material": {"conductivity": "400 W/mK", "capacity": "3 J/cm3K"},
            "initial": "300 K",
            "boundary": [{"type": "power"}],
        },
        "sweep": {
            "problem.boundary.0.total": [
                f"{tmp_path}/power.csv mW",
                [[[0, 0], [120, 2]], "W"],
                "t / 60 W",
            ]
        },
        "solve": {"cells": 2},
        "output": {"folder": tmp_path / "out", "at": {"time": 120}},
    }
    assert [row["max"] for row in itd.run_study(study).rows] == pytest.approx([340] * 3, rel=1e-3)
    study["problem"]["initial"] = "300 kN"
    with pytest.raises(ValueError, match="needs a temperature"):
        itd.run_study(study)
