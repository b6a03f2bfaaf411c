"""Write the files in formats/, which every later release must read. A released one is never written again.

cd tests && mpiexec -n 2 python -m support.write_formats
"""

from pathlib import Path

import numpy as np
from support import followed
from support.models import crossing, decay

import pdaspk
from pdaspk._io import archive, store

FOLDER = Path(__file__).parents[1] / "io" / "formats"
TIMES, EVENT_TIMES = np.linspace(0, 2, 9), [0.3, 1.6]


def output_name():
    """A new checkpoint needs an output file of its own, even if that format is as it was."""
    name = f"output-{store.VERSION}.h5"
    return f"output-of-checkpoint-{archive.VERSION}.h5" if (FOLDER / name).exists() else name


def main():
    options = {
        "t_eval": TIMES,
        "rtol": 1e-8,
        "atol": [1e-10, 1e-9],
        "constraints": [">0", None],
        "exclude_from_error": ["v"],
        "breakpoints": [0.6, 1.4],
        "linear": pdaspk.Direct("dense"),
        "events": [crossing(t) for t in EVENT_TIMES],
        "output": pdaspk.Output(FOLDER / output_name(), yp=True),
    }
    with pdaspk.Solver(decay("grid"), (0, 2), **options) as solver:
        solver.advance(1.1)
        solver.save(FOLDER / f"checkpoint-{archive.VERSION}.ckpt")
        solver.advance(1.3)
    options = {"t_eval": followed.TIMES, "output": FOLDER / f"derivatives-{archive.VERSION}.h5", "rtol": 1e-8}
    with pdaspk.Solver(
        followed.decay("partition"), (0, 2), sensitivities=True, **options, **followed.functions()
    ) as solver:
        solver.advance(1.1)
        solver.save(FOLDER / f"derivatives-{archive.VERSION}.ckpt")


if __name__ == "__main__":
    main()
