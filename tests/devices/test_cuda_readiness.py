"""What a GPU needs of the code, checked on any machine."""

import re
from collections import Counter
from pathlib import Path

import torch
import torchgen
from rough_forms import rough_form
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import geometry_models as gm
import itd_torch as itd
from itd_torch.discretisations.bff import plan
from itd_torch.discretisations.bff.solvers.separated import separate
from itd_torch.linalg.krylov import BLOCK
from itd_torch.linalg.pgd.alternating import Alternating
from scripts.problems import cases

WAITING_OPERATORS = (
    "_local_scalar_dense",
    "nonzero",
    "masked_select",
    "_linalg_check_errors",
    "equal",
)


class Operators(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.counts, self.sparse, self.waits = Counter(), set(), 0

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        name = function.name().removeprefix("aten::")
        self.counts[name] += 1
        if any(torch.is_tensor(x) and x.layout == torch.sparse_csr for x in arguments):
            self.sparse.add(name)
        by_mask = (
            name.startswith("index")
            and isinstance(arguments[1], list)
            and any(x is not None and x.dtype == torch.bool for x in arguments[1])
        )
        self.waits += name in WAITING_OPERATORS or by_mask
        return function(*arguments, **(keywords or {}))


class Transfers(TorchFunctionMode):
    waits = 0

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        self.waits += getattr(function, "__name__", "") in ("tolist", "numpy", "cpu")
        return function(*arguments, **(keywords or {}))


def waits_of(**options):
    problem = cases.ellipsoids(1).problem
    with Transfers() as transfers, Operators() as operators:
        (outcome,) = itd.solve([problem], cells=12, errors="return", **options)
    return transfers.waits + operators.waits, getattr(outcome, "solution", outcome).report


def test_pgd_waits_at_most_once_a_mode():
    few, many = (waits_of(solver=itd.PGD(modes=modes))[0] for modes in (4, 24))
    assert many - few <= 20


def test_cg_waits_once_a_block():
    (few, short), (many, long) = (
        waits_of(solver=itd.FullOrder(limit), tol=1e-5) for limit in (4, 44)
    )
    assert (short.iterations, long.iterations) == (4, 44)
    assert many - few <= 40 / BLOCK


def test_the_solvers_operations_do_not_grow_with_the_batch():
    ((operator, (load,)),) = separate(rough_form(0, (4, 4, 4)), 1e-3, 1e-2)
    totals = []
    for batch in (2, 32):
        state = Alternating([operator] * batch, [load.tucker] * batch)
        with Operators() as operators:
            for _ in range(3):
                state.add_mode(1)
            state.update(1)
        totals.append(operators.counts.total())
    assert totals[0] == totals[1]


def test_every_operator_has_a_cuda_kernel(monkeypatch):
    """A CPU build registers no CUDA kernels, but it ships torch's table of them."""
    radius = torch.tensor(1.0, requires_grad=True)
    with Operators() as operators:
        for solver in (itd.PGD(), itd.FullOrder()):
            u = itd.solve(
                itd.Poisson(gm.Sphere([0] * 3, radius), source=1, boundary=lambda p: p[:, 0]),
                cells=10,
                solver=solver,
            )
            (u.integral() + u.gradient([[0, 0, 0]]).sum() + u.flux("xmin")).backward()
            itd.solve(
                [cases.hollow_sphere().problem, cases.two_layers().problem], cells=12, solver=solver
            )
        itd.solve(cases.disc().problem, cells=8, basis=itd.CHiDeNN(2), quadrature=itd.Gauss(4, 2))
        elastic, voxels = (
            itd.Material(young=radius, poisson=0.3, density=1),
            gm.Voxels(torch.ones(4, 4, 4), smooth=0),
        )
        block = gm.Tiled(gm.Box([0] * 3, [1] * 3), [2, 2, 20])
        pulled = itd.Elasticity(
            block, elastic, boundary=[itd.Fixed("zmin"), itd.Force([0, 0, 1e-3], "zmax")]
        )
        itd.solve(pulled, cells=(8, 8, 80)).stress([[1, 1, 1]]).sum().backward()
        itd.vibration_modes(pulled, 1, cells=4, solver=itd.FullOrder())
        for test in (itd.effective_stiffness, itd.compression_test):
            test(voxels, elastic, basis=itd.BSpline(1))
        monkeypatch.setattr(plan, "_LARGE", 0)
        itd.solve(cases.ellipsoids(1).problem, cells=10, solver=itd.PGD()).integral()
    table = (
        Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    ).read_text()
    entries = {entry.split("(")[0]: entry for entry in table.split("\n- func: ")}
    lacking = []
    for name in operators.counts:
        entry = entries.get(name, "")  # the rest is generated from other operators
        if delegate := re.search(r"structured_delegate: (\S+)", entry):
            entry += entries[delegate[1]]
        for backend in ["CPU", *["SparseCsrCPU"] * (name in operators.sparse)]:
            if re.search(rf"\b{backend}\b", entry) and not re.search(
                rf"\b{backend[:-3]}CUDA\b", entry
            ):
                lacking.append((name, backend))
    assert len(set(operators.counts) & set(entries)) > 100
    assert lacking == []
