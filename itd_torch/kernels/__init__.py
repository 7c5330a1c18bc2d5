"""The hot loops. Each is written in torch, which runs on any device and is the tests' reference.
Where it pays, a function of the same name in `cpu/` is its compiled twin."""
