"""Running a command or a script with today's package and with the first release, each in a process of its own."""

import io
import json
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
from functools import cache
from pathlib import Path

from experiments.benchmark.timing import timed

FIRST_RELEASE = "576b124"
TODAY = Path(__file__).parents[2]


@cache
def _extracted():
    folder = tempfile.TemporaryDirectory()
    archive = subprocess.run(["git", "archive", FIRST_RELEASE, "torchgal"], cwd=TODAY, capture_output=True, check=True)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder.name)
    for home in (folder.name, TODAY):  # an installed package has its byte code
        subprocess.run([sys.executable, "-m", "compileall", "-q", Path(home, "torchgal")], check=True)
    return folder


def homes():
    """Return the folders that hold the first release's package, and today's."""
    return Path(_extracted().name), TODAY


def python(home, *arguments):
    """Return the seconds that Python takes with the package in ``home``, start-up included, and what it prints."""
    options = {"cwd": home, "env": os.environ | {"PYTHONPATH": str(home)}, "stdout": subprocess.PIPE, "text": True}
    seconds, done = timed(lambda: subprocess.run([sys.executable, *arguments], check=True, **options))
    return seconds, done.stdout


def command(home, config, *settings):
    """Return the seconds of a whole ``torchgal run``, and its result."""
    with tempfile.TemporaryDirectory() as folder:
        changes = [f"--set={setting}" for setting in settings]
        seconds, _ = python(home, "-m", "torchgal", "run", config, "--out", Path(folder, "run"), *changes)
        return seconds, json.loads(Path(folder, "run", "result.json").read_text())


def against_release(work, config, *settings, repeats=1):
    """Return a row's work, peer, both median times and check, for one command that both run in turns."""
    rounds = [[command(home, config, *settings) for home in homes()] for _ in range(repeats)]
    before, now = (statistics.median(seconds for seconds, _ in runs) for runs in zip(*rounds, strict=True))
    figures = (f"{each['policy']['estimate']:.6g} ± {each['policy']['stderr']:.1g}" for _, each in rounds[-1])
    return work, "the first release", before, now, " and ".join(figures)
