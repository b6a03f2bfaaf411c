"""PyBaMM's Doyle-Fuller-Newman cell with a lumped temperature, as a bare residual: a 1C discharge of Chen2020's cell.

The temperature's equation sums the heat of the whole cell, so it is a long row. The particles have either finite
volumes, or PyBaMM's polynomials, which couple all 40 unknowns of a particle. The voltage is checked against PyBaMM's
own solver. PyBaMM wants other versions of NumPy than we may have, so it is installed in an environment of its own,
and hands over CasADi functions. PYBAMM_PYTHON names a Python that has it already.
"""

import os
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

import casadi
import numpy as np

POINTS, TIMES = 40, np.linspace(0, 3400, 35)  # each way in each region and particle; seconds
PARTICLES = ("volumes", "polynomials")
RTOL, ATOLS, MOST_VOLTS_OFF = 1e-6, (1e-6, 1e-8), 1e-4


def export(folder: Path, particles: str) -> None:
    """Runs under PyBaMM's Python."""
    import pybamm

    cell = pybamm.lithium_ion.DFN({"thermal": "lumped", "heat of mixing": "true"})
    meshes, methods = cell.default_submesh_types, cell.default_spatial_methods
    if particles == "volumes":
        for domain in ("negative particle", "positive particle"):
            meshes[domain], methods[domain] = pybamm.Uniform1DSubMesh, pybamm.FiniteVolume()
    simulation = pybamm.Simulation(
        cell,
        submesh_types=meshes,
        spatial_methods=methods,
        parameter_values=pybamm.ParameterValues("Chen2020"),
        var_pts=dict.fromkeys(("x_n", "x_s", "x_p", "r_n", "r_p"), POINTS),
        solver=pybamm.IDAKLUSolver(rtol=1e-9, atol=1e-9),
    )
    volts = simulation.solve([0, TIMES[-1]], t_interp=TIMES)["Voltage [V]"](TIMES)
    model = simulation.built_model
    guess = model.concatenated_initial_conditions.evaluate(0).ravel()
    t, y, yp = casadi.MX.sym("t"), casadi.MX.sym("y", len(guess)), casadi.MX.sym("yp", len(guess))
    sides = casadi.vertcat(
        model.concatenated_rhs.to_casadi(t, y), model.concatenated_algebraic.to_casadi(t, y)
    )
    residual = casadi.DM(model.mass_matrix.entries.tocsc()) @ yp - sides
    voltage = model.get_processed_variable("Voltage [V]").to_casadi(t, y)
    casadi.Function("residual", [t, y, yp], [residual]).save(str(folder / "residual.casadi"))
    casadi.Function("voltage", [t, y], [voltage]).save(str(folder / "voltage.casadi"))
    np.savez(folder / "reference.npz", guess=guess, volts=volts)


def python_with_pybamm(folder: Path, environment: dict[str, str]) -> str:
    if given := os.environ.get("PYBAMM_PYTHON"):
        return given
    print("dfn: installing with pip, in a temporary environment: pybamm", file=sys.stderr)
    venv.create(folder, with_pip=True)
    python = str(folder / "bin" / "python")
    subprocess.run([python, "-m", "pip", "install", "-q", "pybamm==26.12.*"], check=True, env=environment)
    return python


def compare(folder: Path, particles: str, atol: float) -> None:
    import pdaspk

    function, voltage = (
        casadi.Function.load(str(folder / f"{name}.casadi")) for name in ("residual", "voltage")
    )
    reference = np.load(folder / "reference.npz")
    problem = pdaspk.Problem(lambda t, y, yp: function(t, y, yp).full().ravel(), reference["guess"])
    result = pdaspk.solve(problem, (0, TIMES[-1]), t_eval=TIMES, rtol=RTOL, atol=atol)
    volts = np.array([float(voltage(t, y)) for t, y in zip(result.t, result.y, strict=True)])
    off, stats = np.abs(volts - reference["volts"]).max(), result.stats
    counts = f"{stats.steps} | {stats.setups} | {stats.colors} | {stats.residuals}"
    print(f"| {particles} | {atol:g} | {counts} | {off:.1e} |", flush=True)
    if not off < MOST_VOLTS_OFF:
        sys.exit("dfn: the voltage is wrong")


def main() -> None:
    environment = {**os.environ, "PYBAMM_DISABLE_TELEMETRY": "true", "PYTHONPATH": ""}
    with tempfile.TemporaryDirectory() as folder:
        python = python_with_pybamm(Path(folder, "environment"), environment)
        print("| Particles | atol | Steps | Set-ups | Colours | Residual calls | Volts off |")
        print("|---|---|---|---|---|---|---|")
        for particles in PARTICLES:
            subprocess.run([python, __file__, folder, particles], check=True, env=environment)
            for atol in ATOLS:
                compare(Path(folder), particles, atol)


if __name__ == "__main__":
    export(Path(sys.argv[1]), sys.argv[2]) if sys.argv[1:] else main()
