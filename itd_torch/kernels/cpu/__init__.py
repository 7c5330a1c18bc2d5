"""Numba twins of the kernels, for tensors on the CPU. Only `twins.py` imports these modules."""
