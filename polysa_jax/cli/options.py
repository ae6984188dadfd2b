"""This module has the arguments and options that several commands share."""

from __future__ import annotations

import os
import sys
from typing import Annotated, NamedTuple

from polysa_jax.cli.signatures import Argument, Option
from polysa_jax.formats.files import format_of, parse, require_content
from polysa_jax.formats.text import MAX_BYTES, decode, located, read_text
from polysa_jax.methods import DEFAULT_RESTARTS
from polysa_jax.model.errors import InputError
from polysa_jax.model.expressions import Linear
from polysa_jax.model.problem import Problem

FILE_HELP = "A .csp, .mps, .lp, .smt2, .ine or .ext file; - for standard input."
File = Annotated[str, Argument(metavar="FILE", help=FILE_HELP)]
Seed = Annotated[int, Option("--seed", help="The same seed gives the same answer.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object, with exact numbers as strings.")]
Device = Annotated[str | None, Option("--device", help="cpu, gpu, or one device such as gpu:1.")]
Backend = Annotated[
    str | None, Option("--backend", help="native or xla, for the method auto. By default it follows the device.")
]
Precision = Annotated[str, Option("--precision", help="float64, or float32 for the search; answers stay checked.")]
Proof = Annotated[str | None, Option("--proof", metavar="OUT", help="Write the evidence, for `polysa check`.")]
Weights = Annotated[str | None, Option("--weights", metavar="W1,W2", help="Sum the objectives, not rank them.")]
Minimize = Annotated[list[str] | None, Option("--minimize", metavar="EXPR", help="Replaces the file's objective.")]
Maximize = Annotated[list[str] | None, Option("--maximize", metavar="EXPR", help="Replaces the file's objective.")]
TimeLimit = Annotated[float | None, Option("--time-limit", metavar="SECONDS", help="Answer unknown after this time.")]
MemoryLimit = Annotated[int, Option("--memory-limit", metavar="MIB", help="For the enumeration.")]


class Search(NamedTuple):
    """`Search` holds the options that steer a search, in the order in which `solve` and the queries take them."""

    method: Annotated[str, Option("--method", help="auto, polysa, hsa, dpolysa or dhsa.")] = "auto"
    restarts: Annotated[int, Option("--restarts", help="The most POLYSA runs for a problem.")] = DEFAULT_RESTARTS
    seed: Seed = 0
    time_limit: TimeLimit = None


class Reader(NamedTuple):
    """`Reader` holds the options that say how a file is read."""

    format: Annotated[
        str | None, Option("--format", help="csp, mps, lp, smt2, ine or ext, if the name does not tell.")
    ] = None
    relax: Annotated[bool, Option("--relax", help="Read integer variables as reals.")] = False

    def load(self, file: str, time_limit: float | None = None) -> Problem:
        """Read the problem in a file, or on standard input. The time limit is for the hull of an `.ext` file."""
        with located(file=label(file)):
            return parse(*source(file, self.format), relax=self.relax, time_limit=time_limit)


def label(file: str) -> str:
    return "standard input" if file == "-" else file


def source(file: str, format: str | None, start: bytes = b"") -> tuple[str, str]:
    """Return the text and its format. `start` is what has been read of standard input already."""
    with located(file=label(file)):
        text = require_content(decode(start + sys.stdin.buffer.read(MAX_BYTES + 1)) if file == "-" else read_text(file))
        return text, format_of(text, format, file)


def goals(problem: Problem, flag: str, texts: list[str] | None) -> list[Linear]:
    """Parse the objectives that were given with a flag."""
    from polysa_jax.formats import csp

    try:
        return [csp.objective(text, problem) for text in texts or ()]
    except InputError as error:
        raise InputError(error.cause, file=flag) from None


def require_other_file(output: str, file: str) -> None:
    if os.path.exists(output) and os.path.exists(file) and os.path.samefile(output, file):
        raise InputError("this is the input file, which would be overwritten", file=output)
