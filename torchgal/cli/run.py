"""``torchgal run``: train a policy, and evaluate it."""

import shlex
from argparse import Namespace
from pathlib import Path

from torchgal.cli.job import prepare
from torchgal.cli.runs import check_same, record, save_result
from torchgal.cli.terminal import say
from torchgal.store import RESULT, RunFolder


def command(args: Namespace) -> None:
    out = Path(args.out).expanduser()
    RunFolder(out).check_free(args.resume, args.overwrite)
    job = prepare(args.config, args.set)
    words = ["torchgal", "run", args.config, "--out", args.out, *(word for one in args.set for word in ("--set", one))]
    folder = RunFolder(out, record(job, out, shlex.join(words)))
    if args.resume and folder.has("run.json"):
        check_same(folder)
    policy = job.train(run_dir=folder, resume=args.resume, overwrite=args.overwrite)
    with folder.locked():
        result = job.evaluate(policy)
        save_result(folder, job, result)
    say(result, "", f"Wrote {out / RESULT}. For a page to read and share: torchgal report {shlex.quote(args.out)}")
