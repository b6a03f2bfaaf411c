"""A Grid's DMDA, against NumPy's padding and the grid's own boxes."""

import numpy as np
import pytest
from petsc4py import PETSc

import pdaspk


@pytest.mark.parametrize(
    ("shape", "fields", "boundary", "halo"),
    [
        ((7,), None, "periodic", 1),
        ((1,), None, "periodic", 1),
        ((2,), 3, "mirror", 2),
        ((11,), 2, None, 3),
        ((9, 4), ["u", "v"], ("mirror", "periodic"), 2),
        ((4, 7), None, None, 1),
        ((2, 1), 2, "periodic", 1),
        ((3, 1, 4), 1, ("periodic", None, "mirror"), 1),
        ((3, 8, 5), 2, "periodic", 1),
        ((3, 2), 2, None, 0),
    ],
)
def test_the_dm_has_the_grids_boxes_halos_and_coordinates(shape, fields, boundary, halo, comm):
    grid = pdaspk.Grid(shape, fields, bounds=(1, 3), boundary=boundary, halo=halo, comm=comm)
    dm, count = grid.dm, len(grid.fields) or 1
    assert dm is grid.dm and (dm is None) == (0 in grid.local_shape)
    owners = comm.allreduce(int(dm is not None))
    if dm is None:
        return
    assert isinstance(dm, PETSc.DMDA) and (dm.comm.size, dm.sizes, dm.dof) == (owners, shape[::-1], count)
    assert [slice(*ends) for ends in dm.getRanges()[::-1]] == list(grid.box)
    assert [dm.getFieldName(i) for i in range(len(grid.fields))] == list(grid.fields)
    coordinates = dm.getCoordinates().array_r.reshape(-1, len(shape))
    assert coordinates.T[::-1].tolist() == [axis.ravel().tolist() for axis in grid.coordinates]

    whole = 1.0 + np.arange(np.prod(shape) * count).reshape(*shape, count)
    vector, local, natural = dm.createGlobalVec(), dm.createLocalVec(), dm.createNaturalVec()
    vector.array[:] = whole[grid.box].ravel()
    dm.globalToNatural(vector, natural)
    assert natural.array_r.tolist() == whole.ravel()[slice(*natural.getOwnershipRange())].tolist()
    dm.globalToLocal(vector, local)
    width = dm.getStencilWidth()
    for axis, kind in enumerate(grid.boundary):
        widths = [(width, width) if a == axis else (0, 0) for a in range(whole.ndim)]
        whole = np.pad(whole, widths, "wrap" if kind == "periodic" else "constant")
    haloed = whole[tuple(slice(part.start, part.stop + 2 * width) for part in grid.box)]
    assert local.array_r.tolist() == haloed.ravel().tolist()
    assert width == halo or comm.size > 1  # It is less only where a box is thinner than the halo.


def test_the_solvers_vector_is_a_global_vector_of_the_dm(comm):
    web = pdaspk.problems.foodweb(7, comm=comm)
    with pdaspk.Solver(web, web.t_span) as solver:
        solver.advance(0.01)
        dm, whole = web.layout.dm, comm.bcast(solver.result().gather(solver.y))
        natural = dm.createNaturalVec()
        dm.globalToNatural(solver.petsc.y, natural)
        assert natural.array_r.tolist() == whole.ravel()[slice(*natural.getOwnershipRange())].tolist()
