"""The reaction-transport preconditioners, against dense matrices on a linear problem where each is defined."""

from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
from mpi4py import MPI

import pdaspk
from pdaspk._model.system import Linearization, System
from pdaspk.preconditioners import Split
from pdaspk.problems import foodweb

FORMS = "R", "S", "SR", "SR'", "RS", "1", "2"
LAYOUTS = "none", "partition", "grid"
FIELDS = 4
UNIT_MASS, UNEVEN_MASS = (1.0, 0.0, 1.0, 0.0), (3.0, 0.0, 0.25, 0.0)
inverse = np.linalg.inv


class Chain:
    """E y' = B y + T y on a line of points, with advection and diffusion, and zero beyond its ends."""

    def __init__(self, layout="none", comm=MPI.COMM_SELF, points=5, mass=UNIT_MASS, sign=1.0):
        rng, size = np.random.default_rng(1), points * FIELDS
        self.mass, self.sign = np.tile(mass, points), np.resize(sign, size)
        self.differential, self.algebraic = np.flatnonzero(self.mass), np.flatnonzero(self.mass == 0)
        blocks = rng.uniform(-0.5, 0.5, (points, FIELDS, FIELDS)) - 2 * np.eye(FIELDS)
        line = 1.2 * np.eye(points, k=-1) - 2 * np.eye(points) + 0.8 * np.eye(points, k=1)
        self.E = np.diag(self.sign * self.mass)
        self.B = self.sign[:, None] * scipy.linalg.block_diag(*blocks)
        self.T = self.sign[:, None] * np.kron(line, np.diag([1.0, 0.5, 0.7, 0.3]))
        layout, self.owned, seen = self._lay_out(layout, comm, points)
        shape = layout.local_shape if isinstance(layout, pdaspk.Grid) else -1

        def whole(values, indices=seen):
            padded = np.zeros(size + 1)
            padded[indices] = values.ravel()
            return padded[:size]

        def reaction(t, y):
            return (self.B @ whole(y, self.owned))[self.owned].reshape(shape)

        def transport(t, y):
            return (self.T @ whole(y))[self.owned].reshape(shape)

        def residual(t, y, yp):
            return (self.E @ whole(yp) - (self.B + self.T) @ whole(y))[self.owned].reshape(shape)

        y0, yp0 = (values[self.owned].reshape(shape) for values in self.exact(0.0))
        self.problem = pdaspk.Problem(residual, y0, yp0, layout=layout, comm=comm)
        self.split = Split(reaction, transport, FIELDS)

    @staticmethod
    def _lay_out(kind, comm, points):
        size = points * FIELDS
        if kind == "none":
            return None, np.arange(size), np.arange(size)
        if kind == "grid":
            grid = pdaspk.Grid(points, FIELDS, comm=comm)
            first, last = grid.box[0].start * FIELDS, grid.box[0].stop * FIELDS
            haloed = np.arange(first - FIELDS, last + FIELDS)
            return grid, np.arange(first, last), np.where((haloed < 0) | (haloed >= size), -1, haloed)
        cuts = [0, *[2 * FIELDS] * (comm.size - 1), size]  # Uneven, and empty in the middle.
        owned = np.arange(cuts[comm.rank], cuts[comm.rank + 1])
        ghosts = np.setdiff1d(np.arange(size), owned)
        return pdaspk.Partition(len(owned), ghosts), owned, np.concatenate([owned, ghosts])

    def exact(self, t):
        """y and y', by eliminating the algebraic unknowns."""
        (a11, a12), (a21, a22) = self.quarters(self.B + self.T)
        lift = np.zeros((len(self.mass), len(a11)))
        lift[self.differential], lift[self.algebraic] = np.eye(len(a11)), -inverse(a22) @ a21
        rates = inverse(self.quarters(self.E)[0][0]) @ (a11 + a12 @ lift[self.algebraic])
        state = scipy.linalg.expm(t * rates) @ np.linspace(1, 2, len(a11))
        return lift @ state, lift @ rates @ state

    def quarters(self, matrix):
        kinds = self.differential, self.algebraic
        return [[matrix[np.ix_(rows, columns)] for columns in kinds] for rows in kinds]

    def joined(self, quarters):
        order = np.argsort(np.concatenate([self.differential, self.algebraic]))
        return np.block(quarters)[np.ix_(order, order)]

    def definition(self, form, cj):
        E, B, T = self.E, self.B, self.T
        one, algebraic = np.eye(len(E)), np.diag(self.mass == 0) * 1.0
        if form in ("R", "S"):
            return cj * E - (B if form == "R" else T)
        ((b11, b12), (b21, b22)), t22 = self.quarters(B), self.quarters(T)[1][1]
        unit, zero = np.eye(len(b22)), np.zeros_like(b22)
        coupling = cj * E + self.joined([[-b11, -b12], [-b21, -unit]])
        first = coupling @ self.joined([[unit, zero], [zero, t22 + b22]])
        if form == "1":
            return first
        step = inverse(cj * (E + algebraic))
        return {
            "SR": (one - T @ step) @ (cj * E - B),
            "SR'": (cj * E - B) @ (one - step @ T),
            "RS": (one - B @ step) @ (cj * E - T),
            "2": (one - (one - algebraic) @ T @ step) @ first,
        }[form]

    def measured_inverse(self, form, cj, later_cj=None, **options):
        """This rank's rows of the inverse that is set up at `cj`, and applied at `later_cj`."""
        with closing(System(self.problem)) as system:
            y, yp, residual = self.problem.y0.flatten(), self.problem.yp0.flatten(), np.empty(len(self.owned))
            system.evaluate(0.0, y, yp, residual)
            point = Linearization(0.0, y, yp, cj, residual, np.full(len(y), 1e-2), 0.1)
            preconditioner = self.split.preconditioner(form, **options)._build(system)
            assert preconditioner.setup(point) is None
            units = np.eye(len(self.mass))[:, self.owned].copy()
            columns = np.empty_like(units)
            for unit, column in zip(units, columns, strict=True):
                preconditioner.apply(replace(point, cj=later_cj or cj), unit, column)
        return columns.T

    def error(self, form, cj):
        exact_solves = self.measured_inverse(form, cj, **exactly(form))
        return exact_solves @ (cj * self.E - self.B - self.T) - np.eye(len(self.mass))

    def solve(self, form, end=1.0, **options):
        linear = pdaspk.Krylov(self.split.preconditioner(form, **options))
        return pdaspk.solve(self.problem, (0, end), rtol=1e-6, atol=1e-6, linear=linear)

    def assert_solved(self, result):
        expected = self.exact(result.t[-1])[0][self.owned]
        np.testing.assert_allclose(result.y[-1].ravel(), expected, rtol=3e-5, atol=3e-5)
        assert result.stats.linear_failures == 0


def exactly(form):
    return {} if form == "R" else {"spatial": "lu"}


def assert_close(measured, expected):
    np.testing.assert_allclose(measured, expected, atol=2e-6)


def order(sizes):
    """From sizes at two values of cj, one twice the other."""
    return np.log2(np.abs(sizes[0]).max() / np.abs(sizes[1]).max())


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("form", FORMS)
def test_each_form_is_its_definition(form, layout, comm):
    chain = Chain(layout, comm, mass=UNEVEN_MASS)
    expected = inverse(chain.definition(form, 7.0))[chain.owned]
    assert_close(chain.measured_inverse(form, 7.0, **exactly(form)), expected)


@pytest.mark.parametrize("form", ["R", "S", "1"])
def test_three_forms_are_defined_at_a_steady_state(form):
    chain = Chain()
    assert_close(chain.measured_inverse(form, 0.0, **exactly(form)), inverse(chain.definition(form, 0.0)))


@pytest.mark.parametrize("mass", [UNIT_MASS, UNEVEN_MASS])
@pytest.mark.parametrize("form", FORMS)
def test_the_error_tends_to_its_limit_at_first_order(form, mass):
    chain = Chain(mass=mass)
    (_, (b21, b22)), t22 = chain.quarters(chain.B), chain.quarters(chain.T)[1][1]
    zero = np.zeros_like(t22)
    algebraic_rows = {
        "S": [inverse(t22) @ b21, inverse(t22) @ b22],
        "RS": [zero, inverse(t22) @ b22],
        "1": [zero, zero],
        "2": [zero, zero],
    }.get(form, [zero, inverse(b22) @ t22])
    limit = chain.joined([[zero, zero], algebraic_rows])
    assert order([chain.error(form, cj) - limit for cj in (1000, 2000)]) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("mass", [UNIT_MASS, UNEVEN_MASS])
@pytest.mark.parametrize(
    ("form", "expected"), {"R": 1, "S": 1, "1": 1, "SR": 2, "SR'": 2, "RS": 2, "2": 2}.items()
)
def test_a_second_factor_raises_the_order_of_the_differential_block(form, expected, mass):
    chain = Chain(mass=mass)
    blocks = [chain.quarters(chain.error(form, cj))[0][0] for cj in (200, 400)]
    assert order(blocks) == pytest.approx(expected, abs=0.1)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("spatial", "sweeps"), [(None, 5), (2, 2)])
def test_sweeps_stay_on_their_rank_and_use_the_current_cj(spatial, sweeps, layout, comm):
    chain, cj, later_cj = Chain(layout, comm), 0.7, 0.5
    own = np.ix_(chain.owned, chain.owned)
    step = np.eye(len(chain.owned)) - chain.T[own] / later_cj
    swept = np.zeros_like(step)
    for _ in range(sweeps):
        swept += inverse(np.tril(step)) @ (np.eye(len(step)) - step @ swept)
    expected = inverse(chain.definition("R", cj))[own] @ swept @ np.eye(len(chain.mass))[chain.owned]
    assert_close(chain.measured_inverse("SR", cj, later_cj, spatial=spatial), expected)


@pytest.mark.parametrize("form", FORMS)
def test_scaled_constraints_have_the_current_cj_in_the_residual_and_the_old_one_in_the_factors(form):
    chain = Chain()
    then, now = (np.diag(np.where(chain.mass == 0, cj, 1.0)) for cj in (7.0, 9.0))
    measured = chain.measured_inverse(form, 7.0, 9.0, scale_constraints=True, **exactly(form))
    assert_close(measured, inverse(then @ chain.definition(form, 7.0)) @ now)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("form", FORMS)
def test_each_form_solves_with_its_default_method(form, layout, comm):
    chain = Chain(layout, comm, points=2 if layout == "grid" else 5)  # A third rank has no point.
    chain.assert_solved(chain.solve(form, end=0.02))


@pytest.mark.parametrize(
    "options", [{"spatial": "gamg"}, {"spatial": 3}, {"scale_constraints": True}], ids=str
)
def test_the_options_solve(options, comm):
    chain = Chain("partition", comm)
    chain.assert_solved(chain.solve("2", end=0.02, **options))


@pytest.mark.parametrize("form", FORMS)
def test_each_form_solves_backwards(form):
    chain = Chain()
    chain.assert_solved(chain.solve(form, end=-0.1))


@pytest.mark.parametrize("form", ["S", "SR", "SR'", "RS"])
def test_the_sign_of_an_equation_does_not_matter(form):
    plain, flipped = Chain(), Chain(sign=[1.0, -1.0, -1.0, 1.0])
    assert_close(flipped.error(form, 2.0), plain.error(form, 2.0))


@pytest.mark.parametrize("form", ["R", "SR", "SR'", "1", "2"])
def test_nonlinear_transport_with_algebraic_boundary_points(form, comm):
    """u' = Laplacian u^2 has the solution x^2 / (1 - 12 t). Second differences of x^4 add a known constant."""
    grid = pdaspk.Grid(9, bounds=(1, 2), comm=comm)
    (x,), (step,), is_fixed = grid.coordinates, grid.spacing, grid.on_boundary()

    def reaction(t, u):
        return np.where(is_fixed, x**2 / (1 - 12 * t) - u, -2 * (step / (1 - 12 * t)) ** 2)

    def transport(t, u):
        return grid.laplacian(u**2) * ~is_fixed

    def residual(t, u, up):
        return up[grid.inner] * ~is_fixed - reaction(t, u[grid.inner]) - transport(t, u)

    linear = pdaspk.Krylov(Split(reaction, transport).preconditioner(form))
    result = pdaspk.solve(pdaspk.Problem(residual, x**2, layout=grid), (0, 1 / 16), rtol=1e-6, linear=linear)
    np.testing.assert_allclose(result.y[-1], 4 * x**2, rtol=1e-5)


@pytest.mark.mpi
def test_ranks_that_choose_different_forms_are_refused():
    with pytest.raises(ValueError, match="form must be the same on every rank"):
        Chain("partition", MPI.COMM_WORLD).solve("SR" if MPI.COMM_WORLD.rank else "R")


def test_a_refusal_on_one_rank_only_costs_a_set_up(comm):
    chain, calls = Chain("partition", comm), []
    reaction = chain.split.reaction

    def refusing(t, y):
        calls.append(t)
        if comm.rank == 0 and len(calls) in (1, 30):
            raise pdaspk.Retry
        return reaction(t, y)

    chain.split = replace(chain.split, reaction=refusing)
    chain.assert_solved(chain.solve("SR", end=0.1))
    assert len(calls) > 30


@pytest.mark.parametrize("term", ["reaction", "transport"])
def test_an_exception_in_a_term_reaches_every_rank(term, comm):
    chain = Chain("partition", comm)
    sound = getattr(chain.split, term)
    chain.split = replace(chain.split, **{term: lambda t, y: sound(t, y) if comm.rank else 1 / 0})
    with pytest.raises(pdaspk.errors.CallbackError, match="rank 0: ZeroDivisionError"):
        chain.solve("2")


@pytest.mark.parametrize("preset", ["default", "daspk", "daspk-1994"])
@pytest.mark.parametrize("form", ["S", "RS"])
def test_forms_that_need_the_predators_transport_alone_are_singular_on_the_food_web(form, preset, comm):
    web = foodweb(8, comm=comm)
    with pytest.raises(ValueError, match=f"P_{form} is singular .* constant is added to field 'predator'"):
        pdaspk.solve(web, web.t_span, linear=pdaspk.Krylov(web.split.preconditioner(form)), preset=preset)


@pytest.mark.parametrize(
    ("form", "terms"),
    [("R", "B"), ("SR", "B"), ("SR'", "B"), ("S", "T"), ("RS", "T"), ("1", "BT"), ("2", "BT")],
)
def test_a_form_that_leaves_an_algebraic_equation_empty_is_singular(form, terms, comm):
    chain = Chain("partition", comm)
    for term in terms:
        getattr(chain, term)[-1] = 0.0
    with pytest.raises(ValueError, match=r"is singular .* is zero for y\[19\]"):
        chain.measured_inverse(form, 7.0)


@pytest.mark.parametrize(
    ("form", "scaled"), [("SR", False), ("SR'", False), ("RS", False), ("2", False), ("R", True)]
)
def test_the_other_forms_are_undefined_at_a_steady_state(form, scaled, comm):
    chain = Chain("partition", comm)
    linear = pdaspk.Krylov(chain.split.preconditioner(form, scale_constraints=scaled))
    with pytest.raises(ValueError, match="undefined at a steady state"):
        pdaspk.solve(chain.problem, (0, 1), initial="steady", linear=linear)


@pytest.mark.parametrize(
    ("form", "options", "error", "message"),
    [
        ("P_SR", {}, ValueError, "form must be one of"),
        ("R", {"spatial": 5}, ValueError, "no transport factor"),
        ("SR", {"spatial": 0}, ValueError, "spatial must be from 1"),
        ("SR", {"spatial": 2.5}, TypeError, "spatial must be an integer"),
        ("SR", {"spatial": "gauss"}, ValueError, "no preconditioner 'gauss'. It has .*gamg"),
        ("SR", {"scale_constraints": "no"}, TypeError, "True or False"),
    ],
)
def test_bad_options_are_refused(form, options, error, message):
    with pytest.raises(error, match=message):
        Chain().solve(form, **options)


@pytest.mark.parametrize("form", FORMS[1:])
def test_only_one_form_does_without_a_transport(form):
    with pytest.raises(ValueError, match="undefined without a transport"):
        Split(lambda t, y: -y).preconditioner(form)
