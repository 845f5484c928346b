"""``torchgal decide``: today's decision, by the same code as the simulation."""

import math
from argparse import Namespace
from typing import Any

from torch import Tensor

from torchgal.cli.config import nested, parse_settings
from torchgal.cli.history import at_start, read_past
from torchgal.cli.naming import decision_parts, state_parts
from torchgal.cli.runs import open_run
from torchgal.cli.terminal import aligned, answer, warning
from torchgal.cli.today import date_number, read_today
from torchgal.errors import InputError
from torchgal.files.names import find, key, some
from torchgal.store import FORMAT


def command(args: Namespace) -> None:
    if args.set and args.history is None:
        raise InputError("--set says how to read the file of --history, but there is none")
    if args.date is None and (args.seen or args.curve):
        raise InputError("--seen and --curve are for one date; name it with --date")
    _, job, policy = open_run(args.dir)
    states = state_parts(job, policy)
    actual = None if args.actual is None else _actual(args.actual, states)
    source, alone = job.sources.whole, args.date is not None
    if alone:
        live = policy.live(date := date_number(source, args.date))
        if date and actual is None:
            raise InputError(f"--date needs today's state, as in --actual {_example(states)}")
        past = read_today(job, policy, date, args)
    else:
        live, settings = policy.live(), nested({}, parse_settings(args.set))
        past = at_start(job, policy) if args.history is None else read_past(job, policy, args.history, settings)
    today = past.first + len(next(iter(past.variables.values()))) - 1
    for t in range(past.first, today + 1):
        seen = {name: path[t - past.first].tolist() for name, path in past.variables.items()}
        step = live.step(seen, actual if t == today else None)
    names, warnings = decision_parts(job, policy, step.decision.numel()), list(past.warnings)
    if past.off_start:
        warnings.append(
            "The history does not start where the run's scenarios do, so the evaluated bound does not apply."
        )
    if alone:
        if (count := len(policy.active()[0])) > 1:
            warnings.append(
                f"The policy mixes {count} strategies, which were evaluated each in its own state. Here all decide from "
                "the actual one; that is allowed, but may differ from what the history would give."
            )
    elif actual is not None and all(part.valuation is not None for part in policy.active()[0].parts):
        warnings.append("The decision was made from the actual state, so the evaluated bound no longer applies.")
    elif actual is not None:
        warnings.append(
            "The decision was moved to what the actual state allows, and the rules go on from their own states, so the "
            "evaluated bound no longer applies."
        )
    content = {
        "format": FORMAT,
        "date": today,
        "last_date": source.steps,
        "label": past.label or (source.calendar.labels[today] if source.calendar and not job.sources.table else None),
        "seen": seen,
        "decision": _named(names, step.decision),
        "planned": _named(names, step.planned),
        "own_state": None if step.own_state is None else _named(states, step.own_state),
        "actual_state": None if actual is None else dict(zip(states, actual, strict=True)),
        "marginal_values": None if step.marginal_values is None else _named(states, step.marginal_values),
        "bound_applies": actual is None and not past.off_start and not alone,
        "warnings": warnings,
    }
    answer(args.json, content, _lines(content | {"actual_state": None} if alone else content))


def _named(names: list[str], values: Tensor) -> dict[str, float]:
    return dict(zip(names, (values.flatten() + 0.0).tolist(), strict=True))  # adding zero turns -0.0 into 0.0


def _example(names: list[str]) -> str:
    return " ".join(f"{name.replace(' ', '_')}=VALUE" for name in names)


def _actual(words: list[str], names: list[str]) -> list[float]:
    """Return the actual state from words NAME=VALUE, or from plain numbers in the order of ``names``."""
    if not names:
        raise InputError("the problem does not state what is allowed, so a decision cannot follow an actual state")
    pairs = [word.rpartition("=") for word in words]
    given = [find("part of the state", name, names) for name, equals, _ in pairs if equals] or names
    if len(words) != len(names) or sorted(map(key, given)) != sorted(map(key, names)):
        raise InputError(
            f"--actual needs each part of the state once, as in --actual {_example(names)}; it got {some(words)}"
        )
    numbers = {}
    for name, (_, _, text) in zip(given, pairs, strict=True):
        try:
            numbers[name] = float(text)
        except ValueError:
            numbers[name] = math.nan
        if not math.isfinite(numbers[name]):
            raise InputError(f'the actual {name} must be a number like 1250.5, not "{text}"')
    return [numbers[name] for name in names]


def _figures(values: Any) -> list[str]:
    """Return numbers as text, to seven digits of the largest."""
    size = max(map(abs, values), default=0.0)
    places = max(6 - math.floor(math.log10(size)), 0) if size > 1e-12 else 0
    texts = [f"{round(value, places) + 0.0:,.{places}f}" for value in values]
    while places and all(text.endswith("0") for text in texts):
        texts, places = [text[:-1].removesuffix(".") for text in texts], places - 1
    return texts


def _table(own: dict[str, float], actual: dict[str, float] | None) -> list[str]:
    if actual is None:
        return aligned(list(zip(own, _figures(own.values()), strict=True)))
    rows = zip(own, _figures(own.values()), _figures(actual.values()), strict=True)
    return aligned([("", "policy's own", "actual"), *rows])


def _lines(content: dict[str, Any]) -> list[str]:
    label = f" ({content['label']})" if content["label"] else ""
    lines = [f"Date {content['date']}{label}, of 0 to {content['last_date']}."]
    own, actual = content["own_state"], content["actual_state"]
    # An empty state at date 0 tells nothing.
    if own is not None and (actual is not None or content["date"] > 0 or any(own.values())):
        lines += ["", "State before deciding:", *_table(own, actual)]
    lines += ["", "Decision:", *_table(content["planned"], None if actual is None else content["decision"])]
    if content["marginal_values"] is not None:
        lines += ["", "Marginal value of each state:", *_table(content["marginal_values"], None)]
    if content["warnings"]:
        lines += ["", *map(warning, content["warnings"])]
    return lines
