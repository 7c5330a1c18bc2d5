"""The manual's assembly, a 3D printer's hot end, as figures that any solver can take.

They are in millimetres, newtons, watts and degrees Celsius.
"""

from scripts.problems import cases

FILE = cases.ROOT / "itd_torch/cli/hot_end.step"
#: The material of each body. The fan is left out.
MATERIALS = {
    "Heater block": "aluminium",
    "Cartridge": "stainless steel",
    "Nozzle": "brass",
    "Heat break": "titanium",
    "Heat sink": "aluminium",
    "Mount": "petg",
}
#: The body that is heated, and its power.
HEATED, POWER = "Cartridge", 6.0
#: The conductance of the joints that are not bonded for heat: 3000 and 5000 W/(m^2 K).
CONTACTS = {("Cartridge", "Heater block"): 3e-3, ("Heat break", "Heat sink"): 5e-3}
#: All exposed faces lose 15 W/(m^2 K) to air at 25 degrees, at which there is no stress either.
FILM, AMBIENT = 15e-6, 25.0
