"""The options of every subcommand. Nothing here starts MPI."""

import argparse
from pathlib import Path
from typing import NoReturn

from dkf_mpi.errors import InputError
from dkf_mpi.version import __version__

_EXAMPLES = """\
examples:
  dkf-mpi map readings.csv --stations stations.csv -o out
  dkf-mpi example heated-plate
  mpiexec -n 4 dkf-mpi run heated-plate.toml -o out --set twin.steps=500
  dkf-mpi report out

exit status:
  0 done, 2 wrong input, 3 numerical failure, 75 stopped with a checkpoint, 1 anything else
"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        if " -n " in f"{message} ":
            raise InputError(
                "the ranks are given first, as in: launch/dkf -n 2 run CASE, or mpiexec -n 2 dkf-mpi run CASE"
            )
        raise InputError(f"{message}. See: {self.prog} --help")


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1 on")
    return int(text)


def _counts(text: str) -> list[int]:
    return sorted({_count(word.strip()) for word in text.split(",")})


def _words(text: str) -> list[str]:
    return [word.strip() for word in text.split(",") if word.strip()] or [text]


def _bounds(text: str) -> tuple[str, tuple[float, float]]:
    try:
        key, limits = text.split("=")
        low, high = limits.split(":")
        return key.strip(), (float(low or "-inf"), float(high or "inf"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"write {text!r} as KEY=LOW:HIGH, as in model.decay=0:0.5") from None


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="dkf-mpi",
        description="Kalman filtering for fields too large for a dense covariance, under MPI.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=f"dkf-mpi {__version__}")
    subcommands = top.add_subparsers(dest="subcommand", required=True, metavar="SUBCOMMAND")

    def subcommand(name: str, summary: str, details: str, reads_case: bool = True) -> argparse.ArgumentParser:
        description = f"{summary[0].upper()}{summary[1:]}. {details}"
        sub = subcommands.add_parser(name, help=summary, description=description, allow_abbrev=False)
        sub.add_argument("--json", action="store_true", help="print one JSON object on standard output")
        if not reads_case:
            return sub
        sub.add_argument("case", type=Path, metavar="CASE", help="the case file (TOML)")
        sub.add_argument(
            "--set",
            action="append",
            default=[],
            metavar="SECTION.KEY=VALUE",
            help="override a key of the case, as in filter.method=exact; may be repeated",
        )
        return sub

    def output(sub: argparse.ArgumentParser, text: str, required: bool = False) -> None:
        sub.add_argument("-o", "--output", type=Path, metavar="DIR", required=required, help=text)

    mapping = subcommand(
        "map",
        "make a map with error bars from readings alone",
        "Chooses and fits a model, and writes map.nc, points.csv, case.toml, result.h5 and report.html.",
        reads_case=False,
    )
    mapping.add_argument("readings", metavar="READINGS", help="a wide or long table, or netCDF")
    mapping.add_argument("--stations", metavar="FILE", help="their ids and places, unless the readings have them")
    mapping.add_argument("--at", metavar="FILE", help="ids and places for points.csv; a station's id means that one")
    output(mapping, "the map's folder (default: results/READINGS-map, numbered if that is taken)")
    mapping.add_argument("--overwrite", action="store_true", help="replace the map in DIR")
    mapping.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="SECTION.KEY=VALUE",
        help="say how to read the files, as in observations.value_column=ozone; may be repeated",
    )

    run = subcommand(
        "run",
        "filter a case and write DIR/result.h5",
        "SIGUSR1, SIGTERM and Ctrl-C finish the step, write a checkpoint and exit with 75.",
    )
    output(run, "the result's folder (default: results/CASE, numbered if that is taken)")
    run.add_argument("--steps", type=_count, metavar="K", help="stop once K rows in all are done, ready to resume")
    again = run.add_mutually_exclusive_group()
    again.add_argument("--resume", action="store_true", help="go on from DIR's checkpoint, or start if it has none")
    again.add_argument("--overwrite", action="store_true", help="replace the result in DIR")

    check = subcommand(
        "check",
        "validate a case and show the method, subsystems and memory",
        "Start it on the number of ranks that you mean to use.",
    )
    output(check, "the folder that the run will use, whose disk must have room (default: results/CASE)")

    simulate = subcommand(
        "simulate",
        "draw a truth and its observations",
        "Writes truth.csv, y.csv and H.mtx; [twin] gives the steps and the seed.",
    )
    output(simulate, "the folder for the three files", required=True)
    simulate.add_argument("--overwrite", action="store_true", help="replace those files in DIR")

    locality = subcommand(
        "locality",
        "show how far information reaches, and the widths that follow",
        "The case is a filter case, or a spatially invariant plant under [locality].",
    )
    output(locality, "also write locality.json there, and for a plant locality.png")

    fit = subcommand(
        "fit",
        "find the maximum-likelihood values of some keys",
        "Starts from the case's values, and writes the fitted case.",
    )
    output(fit, "the folder for fitted.toml, or a name that ends in .toml (default: results/CASE-fit)")
    fit.add_argument(
        "--free", type=_words, action="extend", required=True, metavar="KEY,KEY", help="as in process_noise.variance"
    )
    fit.add_argument(
        "--bounds", type=_bounds, action="append", default=[], metavar="KEY=LOW:HIGH", help="either may be left out"
    )
    fit.add_argument("--steps", type=_count, metavar="K", help="fit to the first K rows only")
    fit.add_argument("--max-evaluations", type=_count, metavar="N", help="of the search (default: 300 a key, plus 300)")
    fit.add_argument("--overwrite", action="store_true", help="replace the fitted case")

    target = subcommand(
        "target",
        "choose the sites that tell most about a verification region",
        "[targeting] gives the candidates and the region; the prior is an ensemble file, or the case's own filter.",
    )
    output(target, "also write target.json, information.csv and information.png there")
    target.add_argument("--yes", action="store_true", help="run a search that is expected to take over an hour")

    scale = subcommand(
        "scale",
        "measure strong or weak scaling",
        "Starts its own runs, and writes scaling.csv, scaling.json and scaling.png.",
    )
    output(scale, "the study's folder (default: results/CASE-strong or -weak)")
    scale.add_argument("--ranks", type=_counts, metavar="N,N,...", help="the rank counts, as in 1,2,4")
    scale.add_argument("--weak", action="store_true", help="grow the grid with the ranks, along all its axes")
    scale.add_argument("--steps", type=_count, default=20, metavar="K", help="steps in each run (default: 20)")
    scale.add_argument("--overwrite", action="store_true", help="replace the study in DIR")
    where = scale.add_mutually_exclusive_group()
    where.add_argument("--launcher", metavar="COMMAND", help="what starts the ranks here (default: mpiexec)")
    where.add_argument("--slurm", type=Path, metavar="SITE", help="submit jobs, with the settings in SITE")
    scale.add_argument("--ranks-per-node", type=_count, metavar="N", help="with --slurm, at most so many on a node")
    scale.add_argument("--no-wait", action="store_true", help="with --slurm, return once the jobs are queued")
    scale.add_argument("--collect", action="store_true", help="only collect the finished jobs in DIR")

    report = subcommand("report", "write DIR/report.html", "One page that opens offline.", reads_case=False)
    export = subcommand(
        "export",
        "write a result for other programs",
        "A mesh as XDMF, a grid as netCDF, summaries as CSV.",
        reads_case=False,
    )
    for sub in (report, export):
        sub.add_argument("folder", type=Path, metavar="DIR", help="a run's folder")
    report.add_argument("--set", action="append", help=argparse.SUPPRESS)  # scripts pass it to every subcommand

    example = subcommand("example", "write out an example case to edit", "Without NAME, lists them.", reads_case=False)
    example.add_argument("name", nargs="?", metavar="NAME")
    output(example, "the folder for NAME.toml and its data (default: the current one)")
    example.add_argument("--overwrite", action="store_true", help="replace files of the same names")
    return top
