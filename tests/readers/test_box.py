"""A case's box in 3D is Firedrake's, in another order."""

import firedrake as fd
import pytest
from support import long, on_ranks

from melt_adjoint.readers.meshes.box import box


def integrals_over_both_boxes():
    ours = box([1.0, 2.0, 0.5], [4, 3, 2], axisymmetric=False, has_flow=False).mesh
    found = []
    for mesh in (ours, fd.BoxMesh(4, 3, 2, 1.0, 2.0, 0.5)):
        x, y, z = fd.SpatialCoordinate(mesh)
        # Between the nodes, it depends on how each brick is cut.
        f = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(
            fd.exp(x * y + 3 * y * z - x * z)
        )
        measures = [fd.dx, fd.dS, *(fd.ds(side) for side in range(1, 7))]
        found.append([fd.assemble((fd.avg(f) if m is fd.dS else f) ** 2 * m) for m in measures])
    return found


@pytest.mark.parametrize("ranks", [1, long(2)])
def test_it_has_the_same_cells_and_sides(ranks):
    ours, theirs = on_ranks(ranks, integrals_over_both_boxes)
    assert ours == pytest.approx(theirs, rel=1e-12)
