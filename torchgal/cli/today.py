"""What is seen on one date, from the command line alone."""

import math
import warnings
from argparse import Namespace

import numpy as np

import torchgal as tg
from torchgal.cli.history import Past, judge, training_sample
from torchgal.cli.job import Job
from torchgal.errors import InputError
from torchgal.files import ReadOptions, Table
from torchgal.files.choose import choose
from torchgal.files.curve import price_column
from torchgal.files.names import find, some
from torchgal.files.read import read_whole


def date_number(source: tg.Source, text: str) -> int:
    """Return the number of the date that ``text`` gives, by the calendar or as that number."""
    if text.isascii() and text.isdecimal() and len(text) < len("20270131"):
        if int(text) > source.steps:
            raise InputError(f"--date is {text}, but the policy ends at date {source.steps}")
        return int(text)
    if source.calendar is None:
        raise InputError(f'the run has no calendar, so --date is a number from 0 to {source.steps}, not "{text}"')
    return source.calendar.index(text)


def read_today(job: Job, policy: tg.Policy, date: int, args: Namespace) -> Past:
    """Return the variables on ``date`` alone: those of ``--seen``, and any factors that ``--curve`` implies."""
    sample, source, notes = training_sample(job, policy), job.sources.whole, []
    seen = _seen(args.seen or [], sample)
    if list(seen) == ["price"] and len(sample) > 1 and isinstance(source, tg.MultiFactor):
        curve = None if args.curve is None else _curve(args.curve)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            implied = source.variables_at(date, float(seen["price"]), curve)
        seen = {name: np.array(value) for name, value in implied.items()}
        notes = [*([] if curve is None else curve.notes), *(str(each.message) for each in caught)]
    elif args.curve is not None:
        raise InputError(
            "--curve finds the factors of a multi-factor price from --seen price=VALUE alone; leave it out"
        )
    if missing := [name for name in sample if name not in seen]:
        example = " ".join(f"{name}={','.join(['VALUE'] * sample[name][0, 0].size)}" for name in missing)
        raise InputError(f"the policy needs today's {some(missing)}; give --seen {example}")
    for name, value in seen.items():
        judge(name, value[None], sample[name], notes, first=date)
    return Past({name: value[None] for name, value in seen.items()}, None, notes, first=date)


def _seen(words: list[str], sample: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return the variables of words NAME=VALUE, where a list has commas. A lone number is the price."""
    seen = {}
    for word in words:
        given, equals, text = word.rpartition("=")
        name = find("variable", given if equals else "price", list(sample))
        shape = sample[name].shape[2:]
        try:
            values = np.array([float(part) for part in text.split(",")])
        except ValueError:
            values = np.array([math.nan])
        if name in seen or values.size != math.prod(shape) or not np.isfinite(values).all():
            wanted = (
                "a number like 31.25" if math.prod(shape) == 1 else f"{math.prod(shape)} numbers with commas between"
            )
            raise InputError(f'--seen takes {name} once, as {wanted}; it got "{text}"')
        seen[name] = values.reshape(shape)
    return seen


def _curve(file: str) -> Table:
    table = read_whole(file, ReadOptions())
    return choose(table, [price_column(table)], "refuse")
