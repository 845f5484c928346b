"""``torchgal run``: train a policy, and evaluate it."""

import shlex
from argparse import Namespace
from pathlib import Path

import torchgal as tg
from torchgal import ranks
from torchgal.cli.job import Job, prepare
from torchgal.cli.runs import check_same, record, save_result
from torchgal.cli.terminal import say
from torchgal.errors import InputError
from torchgal.store import CHECKPOINT, POLICY, RESULT, RUN, RunFolder, WriteError, check_free, claim


def command(args: Namespace) -> None:
    out = Path(args.out).expanduser()
    check_free(RunFolder(out), args.resume, args.overwrite)
    job = prepare(args.config, args.set)
    words = ["torchgal", "run", args.config, "--out", args.out, *(word for one in args.set for word in ("--set", one))]
    folder = RunFolder(out, record(job, out, shlex.join(words)))
    result = _run(job, folder, args, again=shlex.join([*words, "--resume"]))
    if isinstance(job.sources.whole, tg.Scenarios) and "scenarios" in job.training | job.evaluation:
        say("Fixed scenarios are all used, so the keys called scenarios had no effect.", "")
    say(result, "", f"Wrote {out / RESULT}. For a page to read and share: torchgal report {shlex.quote(args.out)}")


def _run(job: Job, folder: RunFolder, args: Namespace, again: str) -> tg.Result:
    """Train and evaluate under one claim on the folder. A failure gets a note on what is saved, and how to go on."""
    with claim(folder, args.resume, args.overwrite) as draft:
        if args.resume:
            check_same(draft)
        try:
            policy = job.train(run_dir=draft, resume=args.resume)
            if args.resume and ranks.leads():  # the keys of evaluation, and the places of files, may have changed
                draft.write_json(RUN, draft.describe() | {"config": draft.config})
            result = job.evaluate(policy)
            save_result(draft, job, result)
        except (KeyboardInterrupt, InputError) as error:
            _advise(error, folder, draft, again)
            raise
    return result


def _advise(error: BaseException, folder: RunFolder, draft: RunFolder, again: str) -> None:
    replaces = draft.path != folder.path
    if replaces:
        error.add_note(f"The earlier run in {folder.path} is as it was.")
    if isinstance(error, KeyboardInterrupt):
        error.add_note(f"Go on from the last checkpoint with:\n  {again}")
    elif isinstance(error, WriteError):
        if draft.has(CHECKPOINT):
            error.add_note(f"Make room, and go on with: {again}")
    elif replaces and draft.has(POLICY):
        error.add_note(f"The new policy is saved; mend [evaluation], and go on with: {again}")
    elif draft.has(POLICY):
        error.add_note(f"The policy is saved; go on with: torchgal evaluate {shlex.quote(str(folder.path))}")
