"""One small scan, which the tests of the readers write and read back."""

import numpy as np
from helpers import points_in

import geometry_models as gm

SPACING = [0.5, 0.75, 1.25]
X, Y, Z = np.indices((20, 17, 12))
GREY = (
    250 * np.exp(-(((X - 8) / 6) ** 2 + ((Y - 9 + 0.3 * (X - 8)) / 5) ** 2 + ((Z - 5) / 4) ** 2))
).astype(np.uint8)

SOLID = gm.Voxels(GREY, spacing=SPACING, threshold=100)

POINTS = points_in(SOLID)
