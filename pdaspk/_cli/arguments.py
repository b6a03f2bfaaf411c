"""Argument parsing that complains in one line, from one rank."""

import argparse
import math
from typing import Any, NoReturn

from .._parallel.runtime import MPI, _petsc_arguments


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        self._flags: set[str] = set()
        super().__init__(allow_abbrev=False, **options)

    def add_argument(self, *flags: str, **options: Any) -> argparse.Action:
        action = super().add_argument(*flags, **options)
        self._flags.update(action.option_strings)
        return action

    def refuse_single_dashes(self, words: list[str]) -> None:
        """PETSc would take one of our flags with one dash for its own."""
        for word in words:
            if (flag := "-" + word.partition("=")[0]) in self._flags - {"--help"} and word not in self._flags:
                self.error(f"{word} needs two dashes, as in {flag}; options with one go to PETSc")

    def error(self, message: str) -> NoReturn:
        raise ValueError(message)

    def print_help(self, file: Any = None) -> None:
        if MPI.COMM_WORLD.rank == 0:
            super().print_help(file)


def without_petsc_options(words: list[str]) -> list[str]:
    """Drop the words that PETSc has read for itself."""
    taken = [len(_petsc_arguments(["pdaspk", *words[:count]])) for count in range(len(words) + 1)]
    return [word for word, before, after in zip(words, taken, taken[1:], strict=False) if before == after]


def petsc_option_names(words: list[str]) -> list[str]:
    return [
        word[1:] for word in _petsc_arguments(["pdaspk", *words]) if word[:1] == "-" and word[1:2].isalpha()
    ]


def positive_integer(text: str) -> int:
    if not text.strip().isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"must be a positive whole number, not {text!r}")
    return int(text)


def finite_number(text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise argparse.ArgumentTypeError(f"must be a finite number, not {text!r}")
    return number


def positive_number(text: str) -> float:
    number = finite_number(text)
    if number <= 0:
        raise argparse.ArgumentTypeError(f"must be positive, not {text!r}")
    return number
