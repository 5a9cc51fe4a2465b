"""The command line's grammar."""

import csv
from argparse import Action, ArgumentParser, ArgumentTypeError, BooleanOptionalAction, Namespace
from collections.abc import Callable, Iterable
from typing import NoReturn, TypedDict

from mespmodels import __version__
from mespmodels.text import printable

LABEL_FLAGS = "include exclude start subset targets columns drop keep".split()  # each also takes @FILE
_SOLVE_HELP = """\
usage: mesp solve FILE -s S [options]

Find the best subset and prove it. FILE is a covariance matrix, a table of
readings with a column for each station, a list of sites, or a design.

examples:
  mesp solve readings.csv -s 10 --resample 100
  mesp solve sites.csv --fit zinc --area region.geojson --spacing 200 --add 5

common options:
  -s S                 how many to choose; a range such as 2:30 solves each
  --add K, --close K   in place of -s: add K sites from --area, or close K
  --range R            FILE is sites, whose correlation fades over this distance
  --fit COLUMN         FILE is sites, and their kernel is fitted to this column
  --formula TERMS      FILE is a design's candidates, and this is the model
  --include A,B        labels that must be chosen; @FILE reads them from a file
  --exclude A,B        labels that must not
  --time-limit S       stop after S seconds, with the best subset and a bound
  --plot FILE          save a picture (.png, .svg or .pdf)
  --output FILE        save the sites for a map (.geojson, .gpkg or .csv)
  --csv FILE           save the table of the chosen
  --json               print the answer as JSON

'mesp solve --help-all' lists every option.
"""


class _ShortHelp(Action):
    def __call__(self, parser: ArgumentParser, *_: object, **__: object) -> NoReturn:
        print(_SOLVE_HELP, end="")
        parser.exit()


class _Parser(ArgumentParser):
    takes_file = False

    def parse_known_args(  # type: ignore[override]
        self, args: Iterable[str] | None = None, namespace: Namespace | None = None
    ) -> tuple[Namespace, list[str]]:
        """argparse misreads an optional FILE before a CERTIFICATE, so --factor stands in for it here."""
        stands_in = self.takes_file and any(word.partition("=")[0] == "--factor" for word in args or ())
        flags, rest = super().parse_known_args(["", *(args or ())] if stands_in else args, namespace)
        if stands_in and rest and not rest[0].startswith("-"):
            self.error(f"--factor takes the place of FILE, so {rest[0]} is one too many")
        return flags, rest

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"Error: {printable(message)}. See '{self.prog} --help{'-all' * (not self.add_help)}'.\n")


def names(text: str) -> list[str]:
    """A comma-separated list; a name that has a comma goes in double quotes."""
    return [name.strip() for name in next(csv.reader([text], skipinitialspace=True), []) if name.strip()]


def sizes(text: str) -> int | list[int] | range:
    try:
        if "," in text:
            return [int(part) for part in text.split(",")]
        if ":" not in text:
            return int(text)
        first, last, step = [*map(int, text.split(":")), 1][:3]
        if first <= last and step > 0 and text.count(":") <= 2:
            return range(first, last + 1, step)
    except ValueError:
        pass
    raise ArgumentTypeError(f"give a whole number, a list such as 5,10 or a range such as 2:30 or 5:60:5, not {text!r}")


def ranges(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise ArgumentTypeError(f"give a number, or one for each axis such as 800,300, not {text!r}") from None


def byte_size(text: str) -> float | str:
    """A number of bytes, or a text with a unit for `solve` to read."""
    try:
        return float(text)
    except ValueError:
        return text


class _List(TypedDict):
    type: Callable[[str], list[str]]
    action: str
    default: list[str]


_LIST = _List(type=names, action="extend", default=[])
_KINDS = ("covariance", "pairs", "observations", "sites", "distances", "features", "design")


def _add_output(command: ArgumentParser) -> None:
    command.add_argument(
        "--json", action="store_true", help="print one JSON value, and nothing else, on standard output"
    )
    command.add_argument("--config", metavar="FILE", help="a TOML file of settings")


def _add_reading(command: ArgumentParser) -> None:
    command.add_argument("file", metavar="FILE", help="a matrix, observations, sites or a design; - for standard input")
    add = command.add_argument_group("reading FILE").add_argument
    add("--as", dest="kind", choices=_KINDS, help="what FILE holds")
    add("--variable", metavar="NAME", help="which array, R object, or variable of NetCDF or HDF5")
    add("--sheet", metavar="NAME", help="which sheet of a workbook")
    add("--layer", metavar="NAME", help="which layer of a GeoPackage")
    add("--select", **_LIST, metavar="NAME=VALUE", help="one level, member or other position on an axis of a grid")
    add("--encoding", metavar="NAME", help="such as cp1250")
    add("--delimiter", metavar="CHAR", help="one character, tab or space")
    add("--decimal", metavar="MARK", help="the decimal mark: . or ,")
    add("--header", action=BooleanOptionalAction, help="whether the first row holds names")
    add("--skip", type=int, default=0, metavar="N", help="lines to pass over at the top")
    add("--columns", **_LIST, metavar="A,B", help="use only these variables, or these coordinates")
    add("--drop", **_LIST, metavar="A,B", help="leave these columns or variables out")
    add("--keep", **_LIST, metavar="A,B", help="take these columns as variables, whatever they look like")
    add("--label", metavar="COLUMN", help="the column that names the rows")
    add("--standardize", action="store_true", help="use correlations, so that units do not matter")
    add("--repair", action="store_true", help="move to the nearest semidefinite matrix with the same variances")
    add = command.add_argument_group("observations").add_argument
    add("--transpose", action="store_true", help="rows are stations")
    add("--long", **_LIST, metavar="STATION,TIME,VALUE", help="one reading a row, in these columns")
    add("--repeats", choices=["mean", "first", "last"], help="for readings that differ at one station and time")
    add("--na", **_LIST, metavar="MARK", help="what marks a missing value, as in --na=-999")
    add("--pairwise", action="store_true", help="estimate each pair from the rows it has; may need --repair")
    add("--shrink", action="store_true", help="Ledoit-Wolf shrinkage, for few rows")
    add = command.add_argument_group("sites").add_argument
    add(
        "--kernel",
        choices=["exponential", "gaussian", "matern32", "matern52", "spherical"],
        help="default: exponential",
    )
    add("--range", type=ranges, metavar="R[,RY]", help="in the units of the coordinates; km for latitude and longitude")
    add("--angle", type=float, metavar="DEGREES", help="of the first of two ranges, anticlockwise from east")
    add("--sill", type=float, metavar="V", help="the field's variance; default 1")
    add("--nugget", type=float, metavar="V", help="the variance of measurement noise; default 0")
    add("--fit", metavar="COLUMN", help="find the range, sill and nugget from the measurements in this column")
    add("--area", metavar="FILE", help="a polygon, in which a grid of new sites joins those of FILE")
    add("--spacing", type=float, metavar="D", help="of that grid, in the units of the range")
    add("--geographic", action=BooleanOptionalAction, help="whether coordinates are latitude and longitude")
    add("--crs", metavar="CODE", help="the reference system, such as EPSG:32633, if FILE does not say")
    add("--sites", metavar="FILE", help="coordinates, by label, for a matrix or observations")
    add("--site-columns", **_LIST, metavar="X,Y", help="the coordinates in that file, if its headings do not say")


def _add_problem(command: ArgumentParser) -> None:
    add = command.add_argument_group("the kind of problem (default: MESP)").add_argument
    add("-t", type=int, help="GMESP: count only the t largest eigenvalues")
    add("--mutual-information", action="store_true", help="learn most about the variables that are not chosen")
    add("--targets", **_LIST, metavar="A,B", help="remote sampling: learn about these without sampling them")
    add("--graph", metavar="FILE", help="clustering: an edge list or an adjacency matrix")
    add = command.add_argument_group("D-optimal design; each of these makes FILE a table of candidates").add_argument
    add("--formula", metavar="TERMS", help='the model, such as "a + b + a:b + I(a**2)"; @FILE reads it from a file')
    add("--factor", action="append", metavar="NAME=A,B", help="in place of FILE: all combinations of factors' levels")
    add(
        "--replicates",
        type=int,
        nargs="?",
        const=True,
        metavar="K",
        help="run a candidate up to K times, or any number",
    )
    add("--done", metavar="FILE", help="runs already made, or a saved run sheet; -s counts the new ones")
    add("--prior", metavar="FILE", help="data fusion: the prior information")
    add = command.add_argument_group("constraints").add_argument
    add("--include", **_LIST, metavar="A,B", help="labels or indices that must be chosen")
    add("--exclude", **_LIST, metavar="A,B", help="labels or indices that must not")
    add("--constraints", metavar="FILE", help="rows of Ax <= b")
    add("--costs", metavar="FILE", help="rows of label and cost, for --budget")
    add("--budget", type=float, metavar="TOTAL")
    add("--groups", metavar="FILE", help="rows of label and group, for --at-least and --at-most")
    add("--at-least", **_LIST, metavar="[GROUP=]K", help="from that group, or from each")
    add("--at-most", **_LIST, metavar="[GROUP=]K", help="from that group, or from each")
    add("--min-distance", type=float, metavar="D", help="between chosen sites")


def _add_spreading(command: ArgumentParser) -> None:
    command.add_argument("--workers", type=int, metavar="N", help="local processes")
    command.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler to run on")
    command.add_argument("--plot", metavar="FILE", help="save a picture (.png, .svg or .pdf)")
    command.add_argument("--csv", metavar="FILE", help="save the table; for a design, the run sheet")


def _add_solve(command: ArgumentParser) -> None:
    add = command.add_argument
    add("-h", "--help", action=_ShortHelp, nargs=0, help="show the common options")
    add("--help-all", action="help", help="show this list")
    size = command.add_mutually_exclusive_group(required=True).add_argument
    size("-s", type=sizes, help="how many to choose; a range such as 2:30 solves each")
    size("--add", type=sizes, metavar="K", help="keep every site of FILE, and add K from --area; or a range")
    size("--close", type=sizes, metavar="K", help="choose all but K; or a range")
    add("--time-limit", type=float, metavar="S", help="seconds, for each size")
    add("--node-limit", type=int, metavar="N")
    add("--gap", type=float, help="stop once no subset can be better by more than this; default 1e-6")
    add("--top", type=int, default=1, metavar="K", help="find and prove the K best subsets")
    add("--start", **_LIST, metavar="A,B,C", help="labels or indices of a good subset, such as today's network")
    add("--bound", metavar="NAME", help="search on this bound; default: a race of the engines")
    add("--backend", metavar="NAME")
    add("--memory", type=byte_size, metavar="SIZE", help="for the window engine's tables, such as 500MB; default 2GB")
    add("--seed", type=int)
    add("--heuristics", action=BooleanOptionalAction)
    add("--fixing", action=BooleanOptionalAction, help="whether to fix variables by the bound's duals")
    add("--order", choices=["best", "depth"], help="which open node comes next")
    add("--branching", choices=["auto", "most-fractional", "dual", "strong"])
    add("--trace", metavar="FILE", help="save a row for each node of the search, as CSV")
    add("--checkpoint", metavar="FILE", help="save the search here, and resume from it")
    add("--checkpoint-every", type=float, metavar="SECONDS", help="default 60")
    add("--shuffle", type=int, metavar="SEED", help="list a design's runs one by one, in a random order")
    add("--certificate", metavar="FILE", help="write a proof for 'mesp verify'")
    _add_spreading(command)
    add("--resample", type=int, metavar="N", help="solve N bootstrap samples of the observations too")
    add("--output", metavar="FILE", help="save every site, chosen or not, as .geojson, .gpkg or .csv")
    add(
        "--plot-kind",
        choices=["map", "history", "variogram"],
        help="default: a map for sites, otherwise the search's history",
    )


def _add_bound(command: ArgumentParser) -> None:
    add = command.add_argument
    add("-s", type=int, required=True, help="how many to choose")
    add("--bound", metavar="NAME[,NAME]", help="a bound, or several for their best mix; 'mesp backends' lists them")
    add("--backend", metavar="NAME")
    add("--scaling", default="auto", metavar="KIND", help="none, ordinary, general, double, or a number")
    add("--complement", action="store_true")
    add("--mask", metavar="FILE", help="a correlation matrix, or auto")
    add("--width", type=int, metavar="W", help="of the window bound; default 12")
    add("--kappa", type=float, help="of an augmented factorization bound; default: the least eigenvalue")


def _add_compare(command: ArgumentParser) -> None:
    add = command.add_argument
    add("-s", type=sizes, required=True, help="a size, or a range such as 5:60:5")
    add("--bound", **_LIST, metavar="A,B", help="a+b is a mix")
    add("--backend", **_LIST, metavar="A,B")
    add("--scaling", **_LIST, metavar="A,B", help="kinds or numbers")
    add("--width", **_LIST, metavar="W,W", help="of the window bound")
    add("--kappa", **_LIST, metavar="K,K", help="of an augmented factorization bound")
    add("--time-limit", type=float, default=2.0, metavar="S", help="for each size's best subset; default 2")
    _add_spreading(command)


def parser() -> ArgumentParser:
    top = _Parser(prog="mesp", description="Choose the s most informative of n correlated variables, and prove it.")
    top.add_argument("--version", action="version", version=f"mespmodels {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, usage: str, purpose: str) -> ArgumentParser:
        made = commands.add_parser(
            name,
            help=purpose,
            description=purpose,
            usage=f"mesp {name} {usage}[options]",
            epilog="A flag that takes labels also takes @FILE, with one on each line." if usage else None,
            allow_abbrev=False,
            add_help=name != "solve",
        )
        _add_output(made)
        if usage:
            made.takes_file = True
            _add_reading(made)
            _add_problem(made)
        return made

    _add_solve(command("solve", "FILE -s S ", "find the best subset and prove it"))
    _add_bound(command("bound", "FILE -s S ", "compute a certified upper bound"))
    _add_compare(command("compare", "FILE -s FIRST:LAST[:STEP] ", "tabulate bounds over back ends and sizes"))
    evaluate = command("evaluate", "FILE --subset A,B,C ", "score a subset or a run sheet of your own")
    scored = evaluate.add_mutually_exclusive_group(required=True)
    scored.add_argument("--subset", **_LIST, metavar="A,B,C", help="labels or indices")
    scored.add_argument("--runs", metavar="FILE", help="a run sheet, to compare with the best design of its size")
    evaluate.add_argument("--time-limit", type=float, metavar="S", help="for that design; default 10")
    verify = command("verify", "FILE CERTIFICATE ", "check a proof against the data")
    verify.add_argument("certificate", metavar="CERTIFICATE")
    verify.add_argument("-s", type=int, help="default: the certificate's")
    command("backends", "", "list the back ends and the bounds that each solves")
    demo = command("demo", "", "solve a synthetic monitoring network")
    demo.add_argument("--save", metavar="FILE", help="write its stations to a new CSV file")
    demo.add_argument("--plot", metavar="FILE", help="save a map")
    return top
