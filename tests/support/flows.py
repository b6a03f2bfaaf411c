"""Incompressible flows whose discrete solutions are known exactly."""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import skfem
from skfem.helpers import div, dot
from skfem.models import vector_laplace

import pdaspk

VISCOSITY = 0.1


class Box:
    """Periodic Stokes flow on a staggered Grid. From rest, a steady force drives it, and sources that vary in time."""

    def __init__(self, comm, n=8):
        self.grid = grid = pdaspk.Grid((n, n), fields=("u", "v", "p"), boundary="periodic", comm=comm)
        x, z = np.meshgrid(*[np.arange(n) / n] * 2, indexing="ij")
        self._force, self._source = np.exp(-20 * ((x - 0.5) ** 2 + (z - 0.5) ** 2)), np.sin(2 * np.pi * x)
        force, source, is_pinned = (a[grid.box[:2]] for a in (self._force, self._source, x + z == 0))
        shift = grid.shift

        def residual(t, y, yp, out):
            (u, v, p), rates = np.moveaxis(y, -1, 0), yp[grid.inner]
            out[..., 0] = (
                rates[..., 0] - VISCOSITY * grid.laplacian(u) + n * (shift(p, 0, 0) - shift(p, -1, 0))
            )
            out[..., 1] = (
                rates[..., 1] - VISCOSITY * grid.laplacian(v) + n * (shift(p, 0, 0) - shift(p, 0, -1))
            )
            out[..., 0] -= force
            divergence = n * (shift(u, 1, 0) - shift(u, 0, 0) + shift(v, 0, 1) - shift(v, 0, 0))
            out[..., 2] = np.where(is_pinned, shift(p, 0, 0), divergence - np.sin(5 * t) * source)

        self.problem = pdaspk.Problem(residual, 0.0, layout=grid)

    def exact(self, t):
        """This rank's u, v and p, by Fourier's method."""
        n = len(self._force)
        forward = n * np.expm1(2j * np.pi * np.arange(n) / n)
        divergence = np.array(np.meshgrid(forward, forward, indexing="ij"))
        gradient, square = -divergence.conj(), np.maximum((np.abs(divergence) ** 2).sum(axis=0), 1e-30)
        force, source = np.fft.fft2([self._force, 0 * self._force]), np.fft.fft2(self._source)
        source[0, 0], decay = 0.0, VISCOSITY * square
        steady = -(divergence * force).sum(axis=0) / square
        velocity = (force - gradient * steady) * -np.expm1(-decay * t) / decay
        velocity -= gradient * source * np.sin(5 * t) / square
        pressure = steady + source * (5 * np.cos(5 * t) + decay * np.sin(5 * t)) / square
        u, v, p = np.fft.ifft2([*velocity, pressure]).real
        return np.stack([u, v, p - p[0, 0]], axis=-1)[self.grid.box[:2]]


class Channel:
    """Taylor-Hood elements, M y' + K y = f, on a Partition in which rank 1 of three or more owns nothing.

    The walls and the inlet are equations y = f. `velocity + pressure` is Poiseuille's flow, which the elements hold.
    """

    def __init__(self, comm, n=3):
        mesh = skfem.MeshTri.init_tensor(np.linspace(0, 2, 2 * n + 1), np.linspace(0, 1, n + 1))
        vectors = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP2()))
        scalars = vectors.with_element(skfem.ElementTriP1())
        divergence = skfem.BilinearForm(lambda u, q, _: div(u) * q).assemble(vectors, scalars)
        inertia = skfem.BilinearForm(lambda u, v, _: dot(u, v)).assemble(vectors)
        mass = scipy.sparse.block_diag([inertia, scipy.sparse.csr_matrix((scalars.N, scalars.N))])
        viscous = VISCOSITY * vector_laplace.assemble(vectors)
        stiffness = scipy.sparse.bmat([[viscous, -divergence.T], [-divergence, None]])
        (x, z), index = np.hstack([vectors.doflocs, scalars.doflocs]), np.arange(vectors.N + scalars.N)
        walls = mesh.facets_satisfying(lambda x: x[0] < 2 - 1e-9, boundaries_only=True)
        is_given, self.is_pressure = np.isin(index, vectors.get_dofs(walls).all()), index >= vectors.N
        free = scipy.sparse.diags(1.0 - is_given)
        self.mass, self.stiffness = free @ mass, free @ stiffness + scipy.sparse.diags(1.0 * is_given)
        self.velocity = np.isin(index, vectors.split_indices()[0]) * 4 * z * (1 - z)
        self.pressure, self.inflow = self.is_pressure * 8 * VISCOSITY * (2 - x), is_given * self.velocity
        owners = [rank for rank in range(comm.size) if rank != 1 or comm.size < 3]
        self.owned = dict(zip(owners, np.array_split(index, len(owners)), strict=True)).get(
            comm.rank, index[:0]
        )
        self._comm, self._is_free = comm, ~(is_given | self.is_pressure)

    def problem(self, load, y0, yp0=None):
        """`load(t)` is f. Like the other arguments it is whole."""
        owned = self.owned
        ghosts = np.setdiff1d(self.stiffness.tocsr()[owned].indices, owned)
        ghosts = np.union1d(ghosts, np.setdiff1d(self.mass.tocsr()[owned].indices, owned))
        mass, stiffness = (a.tocsr()[owned][:, np.r_[owned, ghosts]] for a in (self.mass, self.stiffness))
        return pdaspk.Problem(
            lambda t, y, yp: mass @ yp + stiffness @ y - load(t)[owned],
            y0[owned],
            None if yp0 is None else yp0[owned],
            layout=pdaspk.Partition(len(owned), ghosts),
            comm=self._comm,
        )

    def consistent(self, y, load):
        """By SciPy: the velocity that an impulse makes of `y`'s, and the pressure that follows, for a steady load."""
        free, pressure = (scipy.sparse.diags(1.0 * mask) for mask in (self._is_free, self.is_pressure))
        saddle = (
            self.mass + self.stiffness - free @ self.stiffness @ (scipy.sparse.identity(len(y)) - pressure)
        )
        solve = scipy.sparse.linalg.factorized(saddle.tocsc())
        velocity = solve(self.mass @ y + load * ~self._is_free) * ~self.is_pressure
        return velocity + solve((load - self.stiffness @ velocity) * self._is_free) * self.is_pressure
