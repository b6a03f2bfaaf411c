"""Ten million unknowns on 2 ranks, and the memory that they take, in vectors of length N."""

import resource
import sys

from pairing import counts, header, job, report, row, timed

MESH, PREY, END, BASIS = 2237, 1, 1e-5, 5  # 2 x 2237^2 = 10,008,338 unknowns
# P_R stores each 2 x 2 block in double precision, its inverse in single, and the y and reaction that it was taken at.
PRECONDITIONER_VECTORS = 5


def peak_bytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


def run_one(preconditioner: str) -> None:
    import pdaspk.problems

    def solve(mesh: int, end: float) -> pdaspk.Result:
        web = pdaspk.problems.foodweb(mesh, PREY, 100)
        chosen = web.split if preconditioner == "default" else web.split.preconditioner("R")
        return pdaspk.solve(
            web, (0, end), rtol=1e-4, atol=1e-4, linear=pdaspk.Krylov(chosen, basis=BASIS, restarts=20)
        )

    comm = pdaspk.Grid(1).comm
    solve(8, END)
    before = peak_bytes()
    seconds, result = timed(comm, lambda: solve(MESH, 10.0 if preconditioner == "default" else END))
    used = comm.allreduce(peak_bytes() - before)
    report(comm, seconds=seconds, bytes=used, end=result.t[-1], **counts(result.stats))


def main() -> None:
    size = 2 * PREY * MESH**2
    print(
        f"The food web with N = {size:,}, a Krylov basis of {BASIS}, on 2 ranks. Memory is the growth of the peak.\n"
    )
    header(
        "Preconditioner",
        "To t",
        "Time",
        "Steps",
        "Linear",
        "Memory",
        "Vectors",
        "Without basis and preconditioner",
    )
    for name in ("reaction", "default"):
        run = job(2, __file__, name)
        vectors = run["bytes"] / (8 * size)
        rest = (
            f"{vectors - BASIS - 1 - PRECONDITIONER_VECTORS:.1f} (target 30)" if name == "reaction" else "-"
        )
        cells = (
            f"{run['seconds']:.0f} s",
            run["steps"],
            run["linear"],
            f"{run['bytes'] / 1e9:.1f} GB",
            f"{vectors:.1f}",
        )
        row(name, f"{run['end']:g}", *cells, rest)


if __name__ == "__main__":
    run_one(sys.argv[1]) if len(sys.argv) > 1 else main()
