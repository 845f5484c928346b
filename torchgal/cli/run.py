"""``torchgal run``: train a policy, and evaluate it."""

import shlex
from argparse import Namespace
from pathlib import Path

from torchgal import ranks
from torchgal.cli.job import prepare
from torchgal.cli.runs import check_same, record, save_result
from torchgal.cli.terminal import say
from torchgal.errors import InputError
from torchgal.scenarios import Scenarios
from torchgal.store import RESULT, RunFolder
from torchgal.store.folder import RUN


def command(args: Namespace) -> None:
    out = Path(args.out).expanduser()
    RunFolder(out).check_free(args.resume, args.overwrite)
    job = prepare(args.config, args.set)
    words = ["torchgal", "run", args.config, "--out", args.out, *(word for one in args.set for word in ("--set", one))]
    folder = RunFolder(out, record(job, out, shlex.join(words)))
    if args.resume and folder.has(RUN):
        check_same(folder)
    policy = job.train(run_dir=folder, resume=args.resume, overwrite=args.overwrite)
    with folder.locked():
        if args.resume and ranks.leads():  # the keys of evaluation, and the places of files, may have changed
            folder.write_json(RUN, folder.describe() | {"config": folder.config})
        try:
            result = job.evaluate(policy)
        except InputError as error:
            raise InputError(
                f"{error}. The policy is saved; go on with: torchgal evaluate {shlex.quote(args.out)}"
            ) from error
        save_result(folder, job, result)
    if isinstance(job.sources.whole, Scenarios) and "scenarios" in job.training | job.evaluation:
        say("Fixed scenarios are all used, so the keys called scenarios had no effect.", "")
    say(result, "", f"Wrote {out / RESULT}. For a page to read and share: torchgal report {shlex.quote(args.out)}")
