"""``torchgal evaluate``: judge a saved policy again, under other scenarios, or on its own history."""

from argparse import Namespace
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import torchgal as tg
from torchgal.cli.changes import other_sources, parameter, split_settings, windows
from torchgal.cli.job import Job
from torchgal.cli.keys import shown
from torchgal.cli.runs import open_run, result_content, save_result
from torchgal.cli.terminal import aligned, answer, complain, warning
from torchgal.errors import InputError
from torchgal.store import FORMAT, RESULT, RunFolder, WriteError

Answer = tuple[dict[str, Any], list[object]]
"""What was found: as data for JSON, and as lines for a reader."""


def command(args: Namespace) -> None:
    if args.step is not None and not args.sensitivity:
        raise InputError("--step goes with --sensitivity")
    folder, job, policy = open_run(args.dir)
    job, changes = split_settings(job, args.set)
    if not (changes or args.sensitivity or args.replay):
        _evaluate_again(folder, job, policy, args.json)
        return
    if args.sensitivity:
        what, (content, lines) = "sensitivity", _sensitivities(job, policy, changes, args.sensitivity, args.step)
    elif args.replay:
        what, (content, lines) = "replay", _replay(job, policy, changes)
    else:
        what, (content, lines) = "what-if", _what_if(job, policy, changes)
    content = {"format": FORMAT, **content, "changes": changes, "evaluation": job.config["evaluation"]}
    name = folder.evaluation_name(what)
    if _saved(lambda: folder.write_json(name, content)):
        lines += ["", f"Wrote {folder.path / name}; {RESULT} is as it was."]
    answer(args.json, content, lines)


def _saved(save: Callable[[], None]) -> bool:
    """Say whether ``save`` could write. A figure is worth printing even where it cannot be kept."""
    try:
        save()
    except WriteError as error:
        complain(f"{error}; the figures are not saved")
        return False
    return True


def _evaluate_again(folder: RunFolder, job: Job, policy: tg.Policy, as_json: bool) -> None:
    with ExitStack() as held:
        writable = _saved(lambda: held.enter_context(folder.locked()))
        result = job.evaluate(policy)
        lines: list[object] = [result]
        if writable and _saved(lambda: save_result(folder, job, result)):
            lines += ["", f"Wrote {folder.path / RESULT}."]
    answer(as_json, result_content(job, result), lines)


def _what_if(job: Job, policy: tg.Policy, changes: dict[str, Any]) -> Answer:
    before, after = job.sources, other_sources(job, changes)
    # A file of the same size may hold twins of the scenarios of training, so it is split in the same way.
    sizes = [len(each.whole) for each in (before, after) if isinstance(each.whole, tg.Scenarios)]
    changed = after.evaluation if len(sizes) == 2 and sizes[0] == sizes[1] else after.whole
    found = tg.what_if(policy, before.evaluation, changed, **job.evaluation)
    told = ", ".join(f"{key} {'unset' if value is None else '= ' + shown(value)}" for key, value in changes.items())
    return found.to_dict(), [f"The saved policy and its problem, unchanged, on the scenarios of {told}:", "", found]


def _sensitivities(job: Job, policy: tg.Policy, changes: dict[str, Any], keys: list[str], step: float | None) -> Answer:
    content, lines = {}, list[object]()
    parameters = {key: parameter(job, changes, key) for key in keys}  # a bad key is refused before any work
    for key, (make_source, at, what) in parameters.items():
        found = tg.sensitivity(policy, make_source, at, step, **job.evaluation)
        content[key] = found.to_dict()
        lines += ["", f"The saved policy's figure, as a function of {what}:", found]
    return {"sensitivities": content}, lines[1:]


def _replay(job: Job, policy: tg.Policy, changes: dict[str, Any]) -> Answer:
    scenarios, ends = windows(job, changes)
    result = tg.evaluate(policy, scenarios, dtype=job.evaluation["dtype"], device=job.evaluation["device"])
    content = {
        "sense": result.sense,
        "windows": len(scenarios),
        "policy": result.policy.estimate,
        "best_basis": result.best_basis.estimate,
        "baselines": {name: each.estimate for name, each in result.baselines.items()},
        "constraints": {name: each.estimate for name, each in result.constraints.items()},
        "max_violation": result.max_violation,
        "warnings": scenarios.notes,
    }
    rows = [("policy", result.policy), ("best basis strategy", result.best_basis)]
    rows += [*result.baselines.items(), *result.constraints.items()]
    breach = "not measured" if result.max_violation is None else f"{result.max_violation:.1g}"
    return content, [
        f"Replay on {len(scenarios):,} windows of the history, which end from {ends[0]} to {ends[-1]}:",
        "",
        *aligned([[name, f"{figure.estimate:.6g}"] for name, figure in rows]),
        "",
        f"{'Lower' if result.sense == 'min' else 'Higher'} is better. In-sample, with no bound. Worst violation: {breach}.",
        *map(warning, scenarios.notes),
    ]
