"""All that calls OpenCASCADE. It is a program of its own, which `kernel` starts and talks to.

OpenCASCADE may crash or hang on a damaged file, and prints as it goes. These modules import nothing
from the rest of the package, so that the program starts without torch. Lengths are in millimetres.
"""
