"""The guess sweeps of Brown, Hindmarsh and Petzold (1998) on the food web: DASKR's outcomes beside ours.

In the "algebraic" problem the prey are given and the guess is a flat predator. In the "steady" problem the guess
is a flat prey, with 1e4 times as many predators. Run it on one rank.
"""

import argparse
import csv
import sys
from collections import Counter
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

import pdaspk
import pdaspk.problems

TOLERANCE, TIGHT = 1e-5, 1e-10
# An answer is right if max |error| / (1 + |y|) is below this.
RIGHT = 1e-4
OUTCOMES = ("correct", "other root", "failed", "false success")
COUNTS = ("newton", "linear", "setups")


def daskr_rows() -> list[dict[str, str]]:
    lines = Path(__file__).with_suffix(".csv").read_text().splitlines()
    return list(csv.DictReader(line for line in lines if not line.startswith("#")))


@cache
def food_web() -> Any:
    return pdaspk.problems.foodweb(mesh=20, prey=1, beta=100.0)


def initialize(y0: Any, initial: Any, tolerance: float, linear: Any) -> Any:
    web = food_web()
    problem = pdaspk.Problem(web.residual, y0, layout=web.layout)
    return pdaspk.initialize(
        problem, 0.0, t_end=10.0, initial=initial, rtol=tolerance, atol=tolerance, linear=linear
    )


def guess_for(mode: str, guess: str) -> Any:
    y0 = food_web().y0.copy()
    if mode == "steady":
        y0[...] = float(guess), 1e4 * float(guess)
    elif guess:
        y0[..., 1] = float(guess)
    return y0


@cache
def wanted(mode: str) -> Any:
    """The root near the quasi-steady predators, or the state at which the integration settles."""
    y0 = food_web().y0
    if mode == "steady":
        y0 = pdaspk.solve(food_web(), (0, 10), rtol=1e-4, atol=1e-4).y[-1]
    return nearest_root(mode, y0)


def nearest_root(mode: str, y: Any) -> Any:
    return initialize(y, mode, TIGHT, pdaspk.Direct()).y


def judge(mode: str, y: Any) -> str:
    def is_at(root: Any) -> bool:
        return bool(np.max(np.abs(y - root) / (1 + np.abs(root))) < RIGHT)

    return (
        "correct"
        if is_at(wanted(mode))
        else "other root"
        if is_at(nearest_root(mode, y))
        else "false success"
    )


def run(row: dict[str, str], fallback: bool = True) -> tuple[str, Any]:
    """Our outcome for one of DASKR's rows, and the values found, if any."""
    mode, linear = row["mode"], pdaspk.Direct()
    if row["method"] != "direct":
        preconditioner = food_web().split.preconditioner(row["method"])
        linear = pdaspk.Krylov(preconditioner, basis=int(row["basis"]), restarts=int(row["restarts"]))
    try:
        found = initialize(
            guess_for(mode, row["guess"]), pdaspk.Initial(mode, fallback=fallback), TOLERANCE, linear
        )
    except pdaspk.errors.InitializationError:
        return "failed", None
    return judge(mode, found.y), found


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--no-fallback", action="store_true", help="without damping, continuation or other guesses"
    )
    parser.add_argument("--full", action="store_true", help="no effect: the sweeps are always run in full")
    fallback = not parser.parse_args(arguments or []).no_fallback
    line = "{:10} {:10} {:>12} | {:13} {:>6} {:>6} {:>6} | {:13} {:>6} {:>6} {:>6}".format
    print(line("problem", "method", "guess", "DASKR", *COUNTS, "pdaspk", *COUNTS))
    theirs, ours = Counter[str](), Counter[str]()
    for row in daskr_rows():
        outcome, found = run(row, fallback)
        theirs[row["outcome"]] += 1
        ours[outcome] += 1
        method = f"{row['method']} {row['basis']}/{row['restarts']}" if row["basis"] else row["method"]
        counts = [found.stats[name] if found else "" for name in COUNTS]
        given = row["mode"], method, row["guess"] or "quasi-steady"
        print(line(*given, row["outcome"], *(row[name] for name in COUNTS), outcome, *counts), flush=True)
    print(f"\n{'':13} {'DASKR':>6} {'pdaspk':>6}")
    for outcome in OUTCOMES:
        print(f"{outcome:13} {theirs[outcome]:6} {ours[outcome]:6}")


if __name__ == "__main__":
    main(sys.argv[1:])
