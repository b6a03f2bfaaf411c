"""Linear iterations for each Newton iteration, with the default preconditioner, as the mesh and rank count grow."""

import os
import sys

from pairing import counts, header, job, report, row

MESHES, RANKS = (25, 50, 100, 200, 400), (1, 2, 4, 8)


def run_one() -> None:
    import pdaspk.problems

    runs = []
    for mesh in MESHES:
        web = pdaspk.problems.foodweb(mesh, 1, 100)
        runs.append(
            counts(pdaspk.solve(web, web.t_span, rtol=1e-5, atol=1e-5, linear=pdaspk.Krylov(web.split)).stats)
        )
    report(web.comm, runs=runs)


def main() -> None:
    os.environ.update(OMPI_MCA_mpi_yield_when_idle="1")  # There are more ranks than cores.
    print(
        "The food web with 2 species and beta 100: linear iterations in all (and for each Newton iteration).\n"
    )
    header("Ranks", *(f"{mesh} x {mesh}" for mesh in MESHES))
    for ranks in RANKS:
        row(
            ranks,
            *(
                f"{run['linear']} ({run['linear'] / run['newton']:.2f})"
                for run in job(ranks, __file__, "run")["runs"]
            ),
        )


if __name__ == "__main__":
    run_one() if len(sys.argv) > 1 else main()
