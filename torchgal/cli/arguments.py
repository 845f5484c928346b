"""The commands and their flags."""

import argparse
from typing import NoReturn

from torchgal import __version__
from torchgal.cli.config import bundled
from torchgal.errors import InputError, check_choice


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")


def parse(words: list[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="torchgal",
        description="Train policies for decisions over time under uncertainty, and bound how good they are.",
        epilog="Start with: torchgal run demo --out runs/demo",
    )
    parser.add_argument("--version", action="version", version=f"torchgal {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def add(name: str, purpose: str, example: str | None, on_run: bool = True) -> argparse.ArgumentParser:
        one = commands.add_parser(name, help=purpose, description=f"{purpose.capitalize()}.", allow_abbrev=False)
        if on_run:
            one.add_argument("dir", metavar="DIR", help="a run folder")
        if example:
            one.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help=f"{example}; repeatable")
        return one

    run = add("run", "train a policy and evaluate it", "change a key, as in process.vol=0.3", on_run=False)
    run.add_argument("config", metavar="CONFIG", help=f"a TOML file, or one of: {', '.join(bundled())}")
    run.add_argument("--out", required=True, metavar="DIR", help="the run folder to write")
    again = run.add_mutually_exclusive_group()
    again.add_argument("--resume", action="store_true", help="go on with the run in DIR")
    again.add_argument("--overwrite", action="store_true", help="replace the run in DIR once the new one is complete")

    frontier = add("frontier", "train and evaluate at several limits or risk aversions", "change a key", on_run=False)
    frontier.add_argument("config", metavar="CONFIG", help="as for run")
    frontier.add_argument(
        "--over", required=True, metavar="NAME", help="a constraint, such as shortfall, or a key such as risk_aversion"
    )
    frontier.add_argument(
        "--values", required=True, metavar="LIST", help="as in 0,5,10, or FIRST:LAST:COUNT; --values=-5,0 if negative"
    )
    frontier.add_argument("--out", required=True, metavar="DIR", help="where to write frontier.csv and frontier.png")
    frontier.add_argument("--overwrite", action="store_true", help="replace those files if they exist")

    evaluate = add(
        "evaluate",
        "evaluate a saved policy again, or under other scenarios",
        "change an evaluation key, as in evaluation.precision=0.001, or ask what if, as in process.vol=0.3",
    )
    mode = evaluate.add_mutually_exclusive_group()
    mode.add_argument(
        "--sensitivity",
        action="append",
        metavar="KEY",
        help="give the slope in a key such as process.start; repeatable",
    )
    evaluate.add_argument("--step", type=float, help="the step of a sensitivity (default: 1%% of the value)")
    mode.add_argument("--replay", action="store_true", help="run the policy on the windows of its own history")

    decide = add("decide", "give today's decision", "say how to read the history, as in values=percent")
    when = decide.add_mutually_exclusive_group()
    when.add_argument("--history", metavar="FILE", help="what has been seen from date 0 to today; without it, date 0")
    when.add_argument("--date", help="decide on this date from --actual and --seen alone, with no history")
    decide.add_argument(
        "--seen", nargs="+", metavar="NAME=VALUE", help="with --date: today's variables, as in price=31.2"
    )
    decide.add_argument("--curve", metavar="FILE", help="with --date: today's forwards, which tell the price's factors")
    decide.add_argument(
        "--actual", nargs="+", metavar="NAME=VALUE", help="today's true holdings, or volume so far, before the decision"
    )

    export = add("export", "write a policy's decisions to a file", "take other scenarios, as in process.file=new.csv")
    export.add_argument("--out", required=True, metavar="FILE", help="a .csv, .tsv or .parquet file")
    which = export.add_mutually_exclusive_group()
    which.add_argument("--scenarios", type=int, metavar="N", help="how many to draw from a process (default: 1000)")
    which.add_argument("--replay", action="store_true", help="take the windows of the run's own history")
    which.add_argument("--table", metavar="NAME", help="write the result's deltas, profile or triggers instead")
    export.add_argument("--overwrite", action="store_true", help="replace FILE if it exists")

    report = add("report", "write a web page about a run", None)
    report.add_argument("--out", metavar="FILE", help="where to write it (default: DIR/report.html)")

    inspect = add("inspect", "show how a scenario file is read", "settle a doubt, as in missing=drop", on_run=False)
    inspect.add_argument("file", metavar="FILE", help="CSV, TSV, Excel, Parquet or NumPy")
    for one in (evaluate, decide, inspect):
        one.add_argument("--json", action="store_true", help="print JSON")

    if words and not words[0].startswith("-"):
        check_choice("command", words[0], commands.choices)
    args, extra = parser.parse_known_args(words or ["--help"])
    if extra:
        commands.choices[args.command].error(f"unknown arguments: {' '.join(extra)}")
    return args
