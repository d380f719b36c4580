"""The options. One that is not given is not passed on, so the defaults and the checks are the library's."""

import argparse
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from torchmgm import __version__


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options, argument_default=argparse.SUPPRESS, allow_abbrev=False)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # so that "--window -0.2,0.8" has a value

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"torchmgm: error: {' '.join(message.split())} (see {self.prog} --help)\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="torchmgm", description="Sparse conditional-independence graphs from matrix samples.")
    parser.add_argument("--version", action="version", version=f"torchmgm {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    about = "Estimate the graphs of a file's samples; write edge lists, GraphML, pictures and the result."
    fit = commands.add_parser("fit", help=about, description=about, usage="%(prog)s PATH --out DIR [options]")
    fit.add_argument("source", metavar="PATH", help="a file, folder or archive of samples")
    fit.add_argument("--out", metavar="DIR", type=Path, required=True, help="the folder to write to")
    fit.add_argument("--overwrite", action="store_true", help="replace an earlier fit's files in DIR")
    _add_choice_options(fit.add_argument_group("choosing the graph (at most one; by default --select bayes)"))
    _add_estimate_options(fit.add_argument_group("estimating"))
    _add_load_options(fit.add_argument_group("reading PATH"))

    about = "Simulate, train, print recovery against the truth, and leave a TensorBoard run."
    demo = commands.add_parser("demo", help=about, description=about)
    demo.add_argument("--out", metavar="DIR", type=Path, help="where each run gets a new folder (torchmgm-demo)")
    demo.add_argument("--lam", type=float, help="the penalty (0.05)")
    demo.add_argument("--seed", type=int, help="of the simulation (0)")

    for command in (fit, demo):
        command.add_argument("--debug", action="store_true", help="show an error's traceback")
    return parser


def _add_choice_options(group: Any) -> None:
    numbers = _one_or_many(_number)
    group.add_argument("--lam", type=numbers, help="the penalty: one, or one for each mode as in 0.03,0.25")
    group.add_argument("--density", type=numbers, help="the share of node pairs to join: one, or one for each mode")
    group.add_argument("--select", help="bayes, cv, cv-1se, cv-node, cv-node-1se, ebic or stars")
    group.add_argument("--fdr", type=float, help="the false discovery rate to hold")


def _add_estimate_options(group: Any) -> None:
    add = group.add_argument
    add("--method", help="ns (the default), gemini or flipflop")
    add("--scale", help="standardize (the default), center or none")
    add(
        "--whiten", action=argparse.BooleanOptionalAction, help="decorrelate the other modes first (with bayes and fdr)"
    )
    add(
        "--latent",
        type=_one_or_many(_integer_or_name),
        help="how many directions to set aside, or auto",
    )
    add("--modes", type=_many(_integer_or_name), help="the modes to estimate, as in row or row,col or 0,2 (all)")
    add("--rule", help="and (the default) or or")
    add("--lams", type=_many(_number), help="the grid for cv, ebic and stars, as in 0.4,0.2,0.1")
    add("--folds", type=_one_or_many(_integer_or_name), help="how many (5), or each sample's fold, as in a,a,b,b")
    add("--gamma", type=float, help="EBIC's extra penalty (0.5)")
    add("--subsamples", type=int, help="how many StARS draws (20)")
    add("--instability", type=float, help="the disagreement between subsamples that StARS allows (0.05)")
    add("--seed", type=int, help="of the folds and subsamples (0)")


def _add_load_options(group: Any) -> None:
    add = group.add_argument
    # These names may hold commas themselves, as UCI's conditions do.
    add("--subject", action="append", help="the subject to read; repeat for several")
    add("--condition", action="append", help="the condition to read; repeat for several")
    add("--event", action="append", help="cut a continuous recording round this event; repeat for several")
    add("--duration", type=float, metavar="SECONDS", help="cut a continuous recording into trials of this length")
    add("--channels", type=_many(str), action="extend", help="the rows to keep, as in Fz,Cz,Pz")
    add("--window", metavar="START,STOP", help="the columns to keep, both ends included")
    add("--key", help="the entry of a .npz, .pt or .mat file")
    add("--axes", help="an array's stored order, as in row,col,sample")
    add("--columns", type=_columns, help="a long table's sample,row,column,value columns, or ROLE=NAME,...")
    add("--encoding", help="of text that is not UTF-8")
    add("--decimal", metavar="MARK", help="a table's decimal mark: . or ,")


def _many(parse: Callable[[str], Any]) -> Callable[[str], list[Any]]:
    return lambda text: [parse(part.strip()) for part in text.split(",")]


def _one_or_many(parse: Callable[[str], Any]) -> Callable[[str], Any]:
    return lambda text: _many(parse)(text) if "," in text else parse(text)


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number") from None


def _integer_or_name(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def _columns(text: str) -> str | dict[str, str | None]:
    parts = [part.partition("=") for part in text.split(",")]
    return {role.strip(): name or None for role, _, name in parts} if all(sign for _, sign, _ in parts) else text
