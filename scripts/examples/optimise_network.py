"""Stiffens a cantilever whose shape is a small sine network (SIREN), by its weights.

    python -m scripts.examples.optimise_network --dim 3 --steps 50

The first design is full of holes. On the way holes merge and specks come loose, which
`islands="drop"` leaves out. Each solve starts from the one before.
"""

import argparse
import itertools
import time

import torch
from scipy import ndimage

import geometry_models as gm
import itd_torch as itd

#: The share of the box that the last design should fill.
SHARE = 0.4


class Siren(torch.nn.Module):
    """A level function on the box [0, 2] x [0, 1]^(d - 1), with solid pads at both ends."""

    def __init__(self, dim, width=48, frequency=7.0, share=0.75, seed=0):
        """The first design fills about this `share` of the box."""
        super().__init__()
        with torch.random.fork_rng([]):
            torch.manual_seed(seed)
            sizes = [(dim, width), (width, width), (width, 1)]
            self.first, self.second, self.last = (torch.nn.Linear(*x) for x in sizes)
            self.frequency, points = frequency, torch.rand(4000, dim)
        points[:, 0] *= 2
        with torch.no_grad():
            self.last.bias -= self._design(points).quantile(share)

    def _design(self, points):
        hidden = self.second((self.frequency * self.first(points)).sin())
        return self.last((3 * hidden).sin())[:, 0]

    def forward(self, points):
        return self._design(points.float()).minimum(4 * (0.9 - (points[:, 0] - 1).abs()))


@torch.no_grad()
def holes(network, dim):
    """The design's holes, or in 3D its tunnels less its cavities: its pieces less its Euler
    characteristic, on a grid."""
    axes = [torch.linspace(0, x, x * (192 if dim == 2 else 32)) for x in [2] + [1] * (dim - 1)]
    inside = (network(torch.cartesian_prod(*axes)) < 0).view(*map(len, axes))
    count = ndimage.label(inside.numpy())[1]
    for spans in itertools.product((0, 1), repeat=dim):
        elements = inside
        for axis, span in enumerate(spans):
            elements = elements.unfold(axis, 1 + span, 1).all(-1)
        count -= (-1) ** sum(spans) * int(elements.sum())
    return count


def optimised(network, steps, is_warm=True, **options):
    """Yields each step's solution, compliance and share of the box, before the design changes."""
    dim = network.first.in_features
    upper = [2] + [1] * (dim - 1)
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
        yield u, float(compliance.detach()), float(share.detach())
        optimiser.step()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--dim", type=int, choices=(2, 3), default=2)
    parser.add_argument("--steps", type=int, default=50)
    parser.add_argument("--cells", type=int, help="a fixed grid, in place of refining to --tol")
    parser.add_argument("--tol", type=float, default=1e-2)
    parser.add_argument("--cold", action="store_true", help="solve each step afresh")
    parser.add_argument("--output", "-o", help="a page or a picture of the last design")
    given, clock = parser.parse_args(), time.process_time()
    network = Siren(given.dim, frequency=16.0, share=0.55)
    steps = optimised(network, given.steps, not given.cold, cells=given.cells, tol=given.tol)
    print("step  compliance  share  holes  islands  unknowns  seconds")
    for step, (u, compliance, share) in enumerate(steps):
        seconds, report = time.process_time() - clock, u.report
        figures = f"{holes(network, given.dim):5}  {report.islands:7}  {report.unknowns:8}"
        print(f"{step:4}  {compliance:10.3e}  {share:5.3f}  {figures}  {seconds:7.2f}", flush=True)
        clock = time.process_time()
    if given.output:
        u.export(given.output)


if __name__ == "__main__":
    main()
