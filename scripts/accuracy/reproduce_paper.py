"""Run the paper's numerical section, and write docs/paper.md with its figures."""

import argparse
import math

import numpy as np
import torch
from matplotlib.figure import Figure

import itd_torch as itd
from scripts.problems import cases
from scripts.support.pages import table

DOCS = cases.ROOT / "docs"
CELLS = [8, 16, 32, 64, 128, 256]
SHELL_CELLS = [14, 20, 28, 40, 56]
GAMMAS = [10.0**-k for k in range(2, 13)]
#: L2 and energy rates by order, from the paper's tables.
PUBLISHED = {
    "disc": {1: (2.2, 1.2), 2: (2.9, 1.8), 3: (3.4, 2.5)},
    "annulus": {1: (2.2, 1.2), 2: (2.8, 1.7), 3: (3.4, 2.5)},
    "shell": {1: (2.14, 1.10), 2: (2.89, 1.89)},
}


def paper_solve(
    case, cells, order, beta=0.01, gamma=1e-10, points=(20, 6), pinned=False, **options
):
    lower, upper = case.problem.geometry.bounds
    corner = (lower + upper).mean().round().item() / 2 - 1
    return itd.solve(
        case.problem,
        cells=cells,
        box=[[corner] * len(lower), [corner + 2] * len(lower)],
        basis=itd.CHiDeNN(order, dilation=50),
        bff=itd.ExponentialBFF(beta),
        quadrature=itd.Gauss(*points, gamma=gamma, pinned=pinned),
        **{
            "tol": 1e-8 if len(lower) == 2 else 1e-4,
            "solver": itd.FullOrder(),
            "memory_gb": 12,
            **options,
        },
    )


def errors_of(case, solution, count=100_000):
    """Relative errors in L2 and in the gradient, at quasi-random points of the solid."""
    lower, upper = case.problem.geometry.bounds
    points = lower + (upper - lower) * torch.quasirandom.SobolEngine(len(lower), True, 0).draw(
        count, dtype=torch.float64
    )
    points = points[case.problem.geometry(points) < 0].requires_grad_()
    exact = case.exact(points)
    (slopes,) = torch.autograd.grad(exact.sum(), points)
    points, exact = points.detach(), exact.detach()
    pairs = [(solution(points), exact), (solution.gradient(points), slopes)]
    return [float((found - true).norm() / true.norm()) for found, true in pairs]


def slope(x, y):
    return float(np.polyfit(np.log(x), np.log(y), 1)[0])


def save(figure, name):
    figure.savefig(DOCS / "images" / f"paper-{name}.png", dpi=70)
    return f"![{name}](images/paper-{name}.png)"


def fields_figure(name, case):
    axis = torch.linspace(-1, 1, 400, dtype=torch.float64)
    level = case.problem.geometry(torch.cartesian_prod(axis, axis)).view(400, 400).T
    figure = Figure((9, 3.6), layout="constrained")
    fields = {"signed distance": level, "BFF": -torch.expm1(level.clamp_max(0) / 0.01)}
    for axes, (title, field) in zip(figure.subplots(1, 2), fields.items(), strict=True):
        figure.colorbar(axes.imshow(field, origin="lower", extent=(-1, 1, -1, 1)))
        axes.contour(axis, axis, level, [0], colors="black", linewidths=0.8)
        axes.set_title(title)
    return save(figure, f"{name}-fields")


def errors_figure(name, x, curves, label):
    figure = Figure((9, 3.6), layout="constrained")
    for norm, axes in enumerate(figure.subplots(1, 2)):
        for legend, errors in curves.items():
            axes.loglog(x, np.array(errors)[:, norm], "o-", label=legend)
        axes.set(xlabel=label, title=("L2 error", "energy error")[norm])
        axes.legend()
    return save(figure, name)


def shell_solve(case, cells, order):
    """On the paper's grid of `cells` a side, less its outer layers of void."""
    half = math.ceil(0.35 * cells) + 1
    box = [[1 + sign * 2 * half / cells] * 3 for sign in (-1, 1)]
    settings = {"basis": itd.CHiDeNN(order), "bff": itd.ExponentialBFF(0.02), "memory_gb": 12}
    return itd.solve(case.problem, cells=2 * half, box=box, tol=1e-4, **settings)


def convergence(name, case, cells, fitted, solve=paper_solve):
    curves, rows = {}, []
    for order, published in PUBLISHED[name].items():
        errors = curves[f"p = {order}"] = [errors_of(case, solve(case, n, order)) for n in cells]
        rates = [-slope(cells[-fitted:], [e[norm] for e in errors[-fitted:]]) for norm in (0, 1)]
        rows.append(
            [
                order,
                *(f"{e[0]:.1e}" for e in errors),
                f"**{rates[0]:.2f}**",
                published[0],
                f"**{rates[1]:.2f}**",
                published[1],
            ]
        )
        print(name, rows[-1], flush=True)
    header = [
        "p = s",
        *(f"L2, {n} cells" for n in cells),
        "L2 rate",
        "paper",
        "energy rate",
        "paper",
    ]
    return [
        table(header, rows),
        f"Rates are fitted to the last {fitted} grids.",
        errors_figure(name, cells, curves, "cells"),
    ]


def quadrature():
    corners = torch.linspace(-1, 1, 129, dtype=torch.float64)
    level = (
        cases.annulus().problem.geometry(torch.cartesian_prod(corners, corners)).view(1, 129, 129)
    )
    phi, rule = -torch.expm1(level.clamp_max(0) / 0.01), itd.Gauss()
    highest, negated = torch.nn.functional.max_pool2d(torch.cat([phi, -phi]), 2, 1)
    share = float(((highest > rule.exterior) & (-negated < rule.interior)).double().mean())
    rows = [
        ["boundary", "20 x 20", f"{share:.0%}", "10 to 15%"],
        ["other", "6 x 6", f"{1 - share:.0%}", "85 to 90%"],
    ]
    return [
        "## Quadrature",
        table(["cell", "Gauss points", "share on the annulus, 128 cells", "paper"], rows),
    ]


def circular(name, fitted):
    case = getattr(cases, name)()
    return [
        f"## {name.title()}",
        fields_figure(name, case),
        *convergence(name, case, CELLS, fitted),
    ]


def gamma_sweep():
    case = cases.disc()
    errors = [errors_of(case, paper_solve(case, 128, 3, gamma=gamma)) for gamma in GAMMAS]
    rows = [
        [
            norm,
            *(f"{e[i]:.1e}" for e in errors),
            f"**{slope(GAMMAS[1:5], [e[i] for e in errors[1:5]]):.2f}**",
            published,
        ]
        for i, (norm, published) in enumerate([("L2", "about 1"), ("energy", "about 0.5")])
    ]
    header = ["gamma", *(f"{gamma:.0e}" for gamma in GAMMAS), "slope, 1e-3 to 1e-6", "paper"]
    text = "The disc on 128 cells with p = 3. The paper's errors level off below gamma = 1e-7. "
    text += "Our energy error reaches the grid's floor at 1e-5, which flattens its fitted slope."
    return [
        "## Void stabilisation",
        text,
        table(header, rows),
        errors_figure("gamma", GAMMAS, {"p = 3": errors}, "gamma"),
    ]


def outlines():
    rows, pictures = [], []
    for make in (cases.starfish, cases.gear):
        case = make()
        literal = paper_solve(case, 128, 2, beta=0.002, pinned=True)
        solutions = [
            itd.solve(case.problem, tol=1e-3, solver=solver)
            for solver in (itd.FullOrder(), itd.PGD())
        ]
        rows.append([make.__name__, *(f"{case.error(u):.1e}" for u in (literal, *solutions))])
        found = solutions[0](case.points).numpy()
        figure = Figure((12, 3.3), layout="constrained")
        fields = {"reference": case.u, "ours": found, "absolute error": np.abs(found - case.u)}
        for axes, (title, values) in zip(figure.subplots(1, 3), fields.items(), strict=True):
            figure.colorbar(axes.scatter(*case.points.T, c=values, s=9))
            axes.set(title=title, aspect="equal")
        pictures.append(save(figure, make.__name__))
    header = [
        "domain",
        "paper's form: 128 cells, p = 2, beta = 0.002, v pinned",
        "`FullOrder()`, `tol=1e-3`",
        "`PGD()`, `tol=1e-3`",
    ]
    text = "Relative errors at 2,000 points against adaptive NGSolve of order 3. "
    text += "The paper shows pictures only."
    return ["## Starfish and gear", text, table(header, rows), *pictures]


def shell():
    text = (
        "The paper gives neither grids nor beta here. These runs have beta = 0.02, and sum the "
        "terms on the default lattice. Gauss quadrature needs 16 points a side for this rate, "
        "thousands a cell, and at this beta its Laplacian misses the kink in the middle of "
        "the wall."
    )
    results = convergence("shell", cases.shell(), SHELL_CELLS, 3, shell_solve)
    return ["## Spherical shell", text, *results]


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    (DOCS / "images").mkdir(exist_ok=True)
    sections = [
        quadrature(),
        circular("disc", 4),
        gamma_sweep(),
        circular("annulus", 4),
        outlines(),
        shell(),
    ]
    head = [
        "# The paper's results",
        "`python -m scripts.accuracy.reproduce_paper` writes this page, in under half an hour on "
        "a CPU.",
        "Unless stated, the settings are the paper's: C-HiDeNN with dilation 50, beta = 0.01, "
        "gamma = 1e-10, two-level Gauss quadrature, full order, and a box of side 2. Errors are "
        "relative, at those of 100,000 Sobol points that lie in the solid; the energy error is "
        "that of the gradient. [The method](method.md) says where the defaults depart from the "
        "paper.",
    ]
    (DOCS / "paper.md").write_text(
        "\n\n".join([*head, *(part for section in sections for part in section)]) + "\n"
    )


if __name__ == "__main__":
    main()
