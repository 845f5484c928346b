"""Training a steered rule: it starts from the best mix so far, and each later round trains it further."""

import copy
import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import TypeVar

import torch

from torchgal import progress
from torchgal.basis.learned import Learned, SteeredRule, WealthRule
from torchgal.scenarios import Batch, Scenarios, Stream, derive_seed, generator, stream
from torchgal.scenarios.batch import join
from torchgal.scenarios.streams import CHUNK_NUMBERS, width
from torchgal.training.growth.descent import Descent, pace
from torchgal.training.growth.imitation import imitate
from torchgal.training.growth.soap import Soap
from torchgal.training.solving.fitting import Fitter, Mix

BATCH = 1024
"""At this size, half of a step's time is arithmetic and half is the calls to torch."""
WORK, MOST_STEPS = 1000, 300
"""A rule's first round takes about ``WORK`` steps × dates."""
FEWEST_STEPS, FEWEST_GUIDED_STEPS = 100, 30
"""A guided rule starts near its best, and often has nothing left to find."""
MOST_DOUBLINGS = 2
"""Each later round is twice as long as the last, this many times. A rule that keeps gaining is worth the work."""
LEARNING_RATE, LATER_RATE, WARM_UP = 0.04, 0.02, 10
"""The highest rates of a rule's first round and of its later ones, and the steps in which they are reached."""
GUIDING_WEIGHT = 0.5
"""The rule of a value to go becomes the guide if it has this much of the mix. Otherwise the mix is the better start."""
BATCHES_AT_ONCE = 16
"""Fresh scenarios are drawn for at most this many batches at once, as a Sobol scramble takes time to set up."""
MOST_FIXED, MOST_HELD_OUT = 2**16, 4096
"""At most this many of a file's scenarios train a rule, and this many say when to stop."""
TRAINING_SHARE, CHECK_EVERY, PATIENCE = 0.8, 5, 12
"""A network can learn a file by heart. So it trains on this share, the rest judge it every few steps, and it stops
after ``PATIENCE`` checks without a new best."""

Rule = TypeVar("Rule", bound=Learned)


def _fresh(scenarios: Stream, size: int, seed: int) -> Iterator[Batch]:
    """Yield batches that never repeat. Runs of 2ᵏ Sobol points are each evenly spread, which steadies the gradient."""
    fitting = CHUNK_NUMBERS // (size * scenarios.source.dates * width(scenarios.source))
    count = size * min(max(fitting, 1), BATCHES_AT_ONCE)
    for number in itertools.count():
        unit = count if scenarios.origin == "sobol" else 1
        chunk = replace(scenarios, seed=derive_seed(seed, number), count=count, unit=unit).take(0, count).double()
        yield from (chunk[start : start + size] for start in range(0, count, size))


def _drawn(pool: Batch, size: int, seed: int) -> Iterator[Batch]:
    """Yield batches of a pool's scenarios, or the whole of a small one."""
    random = generator(seed)
    while True:
        yield pool if len(pool) <= size else pool[torch.randint(len(pool), (size,), generator=random)]


def _whole(scenarios: Stream, most: int) -> Batch:
    return join(list(scenarios.first(most).chunks())).double()


def _batches(scenarios: Stream, size: int, seed: int) -> Iterator[Batch]:
    if scenarios.origin in ("exact", "file"):
        return _drawn(_whole(scenarios, MOST_FIXED if scenarios.origin == "file" else scenarios.count), size, seed)
    return _fresh(scenarios, 2 ** math.ceil(math.log2(size)), seed)


def _held_out(scenarios: Stream, seed: int) -> tuple[Stream, Batch | None]:
    """Return the scenarios to train on and, if they are a file's, a part of it that says when to stop."""
    source = scenarios.source
    if not isinstance(source, Scenarios) or source.exact or len(source) < 10 * source.group:
        return scenarios, None
    training, rest = (
        stream(part, len(part), seed, precision=scenarios.precision) for part in source.split(TRAINING_SHARE, seed)
    )
    return training, _whole(rest, MOST_HELD_OUT)


class _Best:
    """The network's weights at its best on held-out scenarios, with the constraints at the prices of the moment."""

    def __init__(self, descent: Descent, batch: Batch) -> None:
        self.descent, self.batch = descent, batch
        self.values: list[torch.Tensor] = []
        self.weights: list[dict[str, torch.Tensor]] = []

    @torch.no_grad()
    def check(self) -> bool:
        """Judge the present weights, and say whether training should go on."""
        log_prob, lagrangian = self.batch.log_weights().log_softmax(dim=0), self.descent.lagrangian
        losses = zip(
            lagrangian.measures, self.descent.losses(self.descent.decisions(self.batch), self.batch), strict=True
        )
        self.values.append(torch.stack([measure.risk.value(loss, log_prob) for measure, loss in losses]))
        self.weights.append(self.descent.rule.network.layers())
        return len(self.values) - self._number() <= PATIENCE

    def _number(self) -> int:
        scores = [self.descent.lagrangian.merit(values) for values in self.values]
        return min(range(len(scores)), key=scores.__getitem__)

    def restore(self) -> None:
        self.check()
        self.descent.rule.network.load_state_dict(self.weights[self._number()])


def _heaviest(mix: Mix | None, kind: type[Rule], least: float = 0.0) -> Rule | None:
    """Return the mix's rule of this kind that has the largest weight, if that is above ``least``."""
    if mix is None:
        return None
    shares = mix.weights.abs().split([len(part) for part in mix.basis.parts])
    pairs = zip(mix.basis.parts, shares, strict=True)
    rules = {part: float(own) for part, own in pairs if isinstance(part, kind) and float(own) > least}
    return max(rules, key=rules.__getitem__, default=None)


def _steps(rule: SteeredRule, dates: int, turn: int) -> int:
    first = min(max(WORK // dates, FEWEST_STEPS if rule.guide is None else FEWEST_GUIDED_STEPS), MOST_STEPS)
    return first * 2 ** min(turn, MOST_DOUBLINGS)


def train_steered(fitter: Fitter, mix: Mix | None, name: str, seed: int, turn: int = 0) -> SteeredRule:
    """Return the mix's steered rule trained further or, if it has none, one that starts by imitating it.

    ``turn`` counts the earlier rounds of this kind.
    """
    problem = fitter.problem
    scenarios, held_out = _held_out(fitter.stream("training", [] if mix is None else mix.tilts), fitter.settings.seed)
    if (earlier := _heaviest(mix, SteeredRule)) is None:
        pilot = next(_batches(scenarios, 2 * BATCH, derive_seed(seed, "pilot")))
        guide = _heaviest(mix, WealthRule, GUIDING_WEIGHT)
        rule = imitate(problem, mix, guide, name, pilot, generator(seed))
        rate = LEARNING_RATE if guide is None else LATER_RATE
    else:
        rule = SteeredRule(name, copy.deepcopy(earlier.tensors), earlier.allowed, None, problem.features)
        rate = LATER_RATE
    descent = Descent(fitter, mix, rule, Soap)
    best = None if held_out is None else _Best(descent, held_out)
    steps = math.ceil(fitter.settings.effort * _steps(rule, scenarios.source.dates, turn))
    batches = _batches(scenarios, descent.batch_size(BATCH), seed)
    with progress.bar("training a rule", steps, "step") as bar:
        for step in range(steps):
            if best is not None and step % CHECK_EVERY == 0 and not best.check():
                break
            if not descent.step(next(batches), rate * pace(step, steps, WARM_UP)):
                break
            bar.update()
    if best is not None:
        best.restore()
    rule.keep_network()
    return rule
