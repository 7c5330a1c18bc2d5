"""Stiffens a cantilever whose shape is a small sine network (SIREN), by its weights.

    python -m scripts.examples.optimise_network --dim 3 --steps 50

The first design is full of holes. On the way holes merge and specks come loose, which
`islands="drop"` leaves out. Each solve starts from the one before.
"""

import argparse
import time

import torch

import geometry_models as gm
import itd_torch as itd

#: The share of the box that the first design fills, and that the last one should.
FIRST_SHARE, SHARE = 0.75, 0.45


class Siren(torch.nn.Module):
    """A level function on the box [0, 2] x [0, 1]^(d - 1), with solid pads at both ends."""

    def __init__(self, dim, width=48, frequency=7.0, seed=0):
        super().__init__()
        with torch.random.fork_rng([]):
            torch.manual_seed(seed)
            sizes = [(dim, width), (width, width), (width, 1)]
            self.first, self.second, self.last = (torch.nn.Linear(*x) for x in sizes)
            self.frequency, points = frequency, torch.rand(4000, dim)
        points[:, 0] *= 2
        with torch.no_grad():
            self.last.bias -= self._design(points).quantile(FIRST_SHARE)

    def _design(self, points):
        hidden = self.second((self.frequency * self.first(points)).sin())
        return self.last((3 * hidden).sin())[:, 0]

    def forward(self, points):
        return self._design(points.float()).minimum(4 * (0.9 - (points[:, 0] - 1).abs()))


def optimised(dim, steps, is_warm=True, **options):
    """Yields each step's solution, compliance and share of the box."""
    network, upper = Siren(dim), [2] + [1] * (dim - 1)
    boundary = [itd.Fixed("xmin"), itd.Force([0] * (dim - 1) + [-1e-3], "xmax")]
    optimiser, u, first = torch.optim.Adam(network.parameters(), lr=2e-3), None, None
    for _ in range(steps):
        solid = gm.Implicit(network, [0] * dim, upper)
        problem = itd.Elasticity(solid, itd.Material(young=1, poisson=0.3), boundary=boundary)
        u = itd.solve(problem, islands="drop", start=u if is_warm else None, **options)
        compliance, share = u.compliance(), u.volume() / 2
        first = first or float(compliance.detach())
        optimiser.zero_grad()
        ((compliance / first).log() + 30 * (share - SHARE).square()).backward()
        optimiser.step()
        yield u, float(compliance.detach()), float(share.detach())


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--dim", type=int, choices=(2, 3), default=2)
    parser.add_argument("--steps", type=int, default=50)
    parser.add_argument("--cells", type=int, help="a fixed grid, in place of refining to --tol")
    parser.add_argument("--tol", type=float, default=1e-2)
    parser.add_argument("--cold", action="store_true", help="solve each step afresh")
    parser.add_argument("--output", "-o", help="a page or a picture of the last design")
    given, clock = parser.parse_args(), time.process_time()
    steps = optimised(given.dim, given.steps, not given.cold, cells=given.cells, tol=given.tol)
    print("step  compliance  share  islands  unknowns  seconds")
    for step, (u, compliance, share) in enumerate(steps):
        seconds, clock, report = time.process_time() - clock, time.process_time(), u.report
        figures = f"{report.islands:7}  {report.unknowns:8}  {seconds:7.2f}"
        print(f"{step:4}  {compliance:10.3e}  {share:5.3f}  {figures}", flush=True)
    if given.output:
        u.export(given.output)


if __name__ == "__main__":
    main()
