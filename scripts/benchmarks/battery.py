"""PyBaMM's Doyle-Fuller-Newman cell with a lumped temperature, as a bare residual: a 1C discharge of Chen2020's cell.

The temperature's equation sums the heat of the whole cell, so it is a long row. The voltage is checked against
PyBaMM's own solver. PyBaMM wants other versions of NumPy than we may have, so it is installed in an environment of
its own, and hands over CasADi functions. PYBAMM_PYTHON names a Python that has it already.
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
RTOL, ATOL, MOST_VOLTS_OFF = 1e-6, 1e-6, 1e-4


def export(folder: Path) -> None:
    """Runs under PyBaMM's Python."""
    import pybamm

    simulation = pybamm.Simulation(
        pybamm.lithium_ion.DFN({"thermal": "lumped"}),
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
    np.savez(folder / "reference.npz", guess=guess, volts=volts, version=pybamm.__version__)


def python_with_pybamm(folder: Path, environment: dict[str, str]) -> str:
    if given := os.environ.get("PYBAMM_PYTHON"):
        return given
    print("battery: installing with pip, in a temporary environment: pybamm", file=sys.stderr)
    venv.create(folder, with_pip=True)
    python = str(folder / "bin" / "python")
    subprocess.run([python, "-m", "pip", "install", "-q", "pybamm==26.12.*"], check=True, env=environment)
    return python


def compare(folder: Path) -> None:
    import pdaspk

    function, voltage = (
        casadi.Function.load(str(folder / f"{name}.casadi")) for name in ("residual", "voltage")
    )
    reference = np.load(folder / "reference.npz")
    problem = pdaspk.Problem(lambda t, y, yp: function(t, y, yp).full().ravel(), reference["guess"])
    result = pdaspk.solve(problem, (0, TIMES[-1]), t_eval=TIMES, rtol=RTOL, atol=ATOL)
    volts = np.array([float(voltage(t, y)) for t, y in zip(result.t, result.y, strict=True)])
    off, stats = np.abs(volts - reference["volts"]).max(), result.stats
    print(f"DFN cell of PyBaMM {reference['version']}, {len(reference['guess'])} unknowns; {result.linear}")
    print(
        f"{stats.residuals} residual calls, {stats.steps} steps, {stats.setups} set-ups, {stats.colors} colours"
    )
    print(f"{stats.seconds['total']:.2f} s; the voltage is within {off:.1e} V of PyBaMM's")
    if not off < MOST_VOLTS_OFF:
        sys.exit("battery: the voltage is wrong")


def main() -> None:
    environment = {**os.environ, "PYBAMM_DISABLE_TELEMETRY": "true", "PYTHONPATH": ""}
    with tempfile.TemporaryDirectory() as folder:
        python = python_with_pybamm(Path(folder, "environment"), environment)
        subprocess.run([python, __file__, folder], check=True, env=environment)
        compare(Path(folder))


if __name__ == "__main__":
    export(Path(sys.argv[1])) if sys.argv[1:] else main()
