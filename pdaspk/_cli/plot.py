"""Draw the fields, time series or step sizes in an output file."""

import argparse
from pathlib import Path
from typing import Any

from .._io.reading import read_output
from .._parallel.runtime import MPI
from .arguments import finite_number, positive_integer
from .plot_data import Recording


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, help="an output file; its run may still be going")
    add(
        "kind",
        nargs="?",
        choices=("fields", "series", "steps"),
        help="the state at one time (the default on a grid), values against time, or step size and order",
    )
    add("-o", "--output", type=Path, metavar="PICTURE", help="a .png, .pdf or .svg; FILE-KIND.png by default")
    add("--fields", nargs="+", metavar="NAME", help="the fields or unknowns to draw, by name or index")
    add("--time", type=finite_number, metavar="T", help="fields: the output nearest to T, not the last")
    add("--at", type=finite_number, nargs="+", metavar="X", help="a grid point, if not the middle one")
    add("--normal", choices=("x", "y", "z"), default="z", help="fields in 3-D: the axis to cut, at --at")
    add("--log-time", action=argparse.BooleanOptionalAction, help="by default, if the times call for it")
    add("--dpi", type=positive_integer, default=110, help="dots an inch")


def run(arguments: argparse.Namespace) -> int:
    if MPI.COMM_WORLD.size > 1:
        raise ValueError("pdaspk plot is serial: run it without mpiexec")
    try:
        from . import plot_figures
    except ImportError as error:
        raise ValueError(f"pdaspk plot needs Matplotlib, the extra pdaspk[plot]: {error}") from None

    def draw(file: Any) -> Path:
        recording = Recording(file)
        kind = arguments.kind or ("fields" if recording.axes else "series")
        picture: Path = arguments.output or arguments.file.with_name(f"{arguments.file.stem}-{kind}.png")
        if picture.suffix.lower() not in (".png", ".pdf", ".svg"):
            raise ValueError(f"the picture's name must end in .png, .pdf or .svg, but is {picture}")
        if picture.exists() and picture.samefile(arguments.file):
            raise ValueError(f"the picture would replace {arguments.file}")
        plot_figures.draw(kind, recording, arguments, picture)
        return picture

    print(read_output(arguments.file, draw))
    return 0
