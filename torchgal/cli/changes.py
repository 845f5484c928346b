"""``--set`` on a finished run: other options of evaluation, and other scenarios. The policy stays as it was trained."""

from collections.abc import Callable, Iterable
from typing import Any

import torch

import torchgal as tg
from torchgal.cli.config import flat, nested, parse_settings
from torchgal.cli.job import SHARED, Job, build, build_sources, changed
from torchgal.cli.sources import Sources
from torchgal.errors import InputError, check_choice, unknown
from torchgal.files.names import find
from torchgal.scenarios import history_windows
from torchgal.scenarios.history import window_rows

_FIXED = ("problem", "terms", "objective", "basis", "training")
"""The sections that made the saved policy."""
_LAYOUT = ("steps", "stride", "group", "header", "substeps", "training_share")
"""Numbers that arrange the scenarios, and in which no slope exists."""


def split_settings(job: Job, settings: Iterable[str]) -> tuple[Job, dict[str, Any]]:
    """Return the job with the settings that concern evaluation, and those that change its scenarios.

    ``seed``, ``dtype`` and ``device`` are the evaluation's own: the run's seed decided which scenarios trained it.
    """
    options, changes = {}, {}
    for key, value in parse_settings(settings).items():
        section = key.partition(".")[0]
        check_choice("key or section", section, ("evaluation", "process", *SHARED, *_FIXED))
        if section in (*SHARED, "evaluation"):
            options[key if section == "evaluation" else f"evaluation.{key}"] = value
        elif section == "process" or (section == "terms" and job.brings_source):
            changes[key] = value
        else:
            raise InputError(
                f"{key} is part of the saved policy, and only keys of [evaluation] and [process] can change; to change "
                "it, train again with torchgal run"
            )
    job = job.evaluated_as(changed(job.config, options)) if options else job
    for key, value in changes.items():
        if key.startswith("terms"):
            _check_moves(job, key, value)
    return job, changes


def other_sources(job: Job, changes: dict[str, Any]) -> Sources:
    """Return the scenarios that the job would have with ``changes``."""
    if not changes:
        return job.sources
    config = changed(job.config, changes)
    if job.brings_source and ("process" in job.config or "process" not in config):
        return build(config | {"evaluation": {}}, [job.home] if job.home else []).sources
    if not isinstance(config.get("process"), dict):
        raise InputError("process is a section; set one of its keys, as in process.vol=0.3")
    return build_sources(config, priced="price" in list(tg.preview(job.sources.whole, 1).path))


def _check_moves(job: Job, key: str, value: Any) -> None:
    """Refuse a term of a user's own problem that leaves its scenarios as they are, and so would seem not to matter."""
    one, other = (tg.preview(each.whole) for each in (job.sources, other_sources(job, {key: value})))
    numbers = ([each.probabilities, *(each.path[name] for name in each.path)] for each in (one, other))
    pairs = zip(*numbers, strict=False)
    if all(torch.equal(*pair) for pair in pairs):
        raise InputError(
            f"{key} leaves the scenarios as they are, and the rest of the problem is part of the saved policy; to change "
            "it, train again with torchgal run"
        )


def _movable(job: Job, changes: dict[str, Any]) -> dict[str, Any]:
    """Return the numbers, and lists of numbers, in which the scenarios can be moved by a small step."""
    sections = ("process", "terms") if job.brings_source else ("process",)
    found = {}
    for name, value in flat(changed(job.config, changes)):
        section, _, key = name.partition(".")
        numbers = value if isinstance(value, list) else [value]
        if section in sections and key not in _LAYOUT and all(type(each) in (int, float) for each in numbers):
            found[name] = value
    return found


def _position(job: Job, name: str, part: str, length: int) -> int:
    """Return the place in a list that ``part`` names, by its number from 1 or by its asset."""
    names = [str(number) for number in range(1, length + 1)]
    if len(assets := job.sources.whole.labels.get("price", [])) == length:
        names += assets
    return names.index(find(f"part of {name}", part, names)) % length


def parameter(job: Job, changes: dict[str, Any], key: str) -> tuple[Callable[[float], tg.Source], float, str]:
    """Return the source as a function of one key, the key's value, and what a slope in it means.

    A whole list is scaled by a common factor. ``KEY.N`` or ``KEY.ASSET`` picks one of its numbers.
    """
    movable = _movable(job, changes)
    name, _, part = (key, "", "") if key in movable else key.rpartition(".")
    if name not in movable or (part and not isinstance(movable[name], list)):
        raise unknown("number in the run's config", key, movable)
    value = movable[name]
    if part:
        place = _position(job, name, part, len(value))
        at, what = value[place], key
    elif isinstance(value, list):
        at, what = 1.0, f"a common factor on all of {name}"
    else:
        at, what = value, key

    def setting(x: float) -> Any:
        if part:
            return [*value[:place], x, *value[place + 1 :]]
        return [x * each for each in value] if isinstance(value, list) else x

    if name.startswith("terms"):
        _check_moves(job, name, setting(at * 1.01 or 0.01))
    return lambda x: other_sources(job, changes | {name: setting(x)}).evaluation, at, what


def windows(job: Job, changes: dict[str, Any]) -> tuple[tg.Scenarios, list[str]]:
    """Return the windows of the run's history, and the date on which each ends."""
    sources = other_sources(job, changes)
    if not sources.history or sources.table is None:
        raise InputError('--replay needs a history, and so a [process] of the kind "history"')
    stride = int(nested(job.config, changes)["process"].get("stride", 1))
    scenarios = history_windows(sources.history, job.sources.evaluation, stride)
    scenarios.labels = sources.whole.labels
    dates, ends = sources.history.dates or [], window_rows(sources.history, sources.evaluation, stride, stride)[:, -1]
    return scenarios, [dates[row] for row in ends]
