"""Training a sequence of problems that differ only in their limits or their risk, on one simulation."""

from typing import Any

from torchgal import progress
from torchgal.basis import Basis
from torchgal.errors import InputError
from torchgal.model import Policy, Problem
from torchgal.scenarios import Batch, Source
from torchgal.training.driver import finish, prepare
from torchgal.training.growth import Aim, grow_basis
from torchgal.training.recording.journal import Journal
from torchgal.training.solving.fitting import Fitter, Mix

TOLERANCE = 1e-6
"""Of the full-sample solver. It is far below any sampling error, and at a kink the last digits take most of the steps."""


def _turn_to(fitter: Fitter, problem: Problem) -> None:
    fitter.restate(problem)
    fitter.journal = Journal(None, {})  # the names of steps repeat at each point


def _explore(fitter: Fitter, ends: list[Problem], rules: Basis, probe: Batch) -> tuple[Mix, list[str]]:
    """Return the last end's mix, in a basis and on scenarios that suit both ends: each finds tails, and grows."""
    basis, notes = rules, list[str]()
    mix: Mix | None = None
    for problem in ends:
        _turn_to(fitter, problem)
        if len(rules):
            start = None if mix is None or fitter.settings.grow else mix.weights
            mix = fitter.cover_tails("rules", fitter.fit("rules", rules, mix.tilts if mix else [], start))
        if fitter.settings.grow:
            mix, _, remarks = grow_basis(fitter, rules, mix if len(rules) else None, probe, Aim(fitter))
            basis, notes = Basis([basis, *mix.basis.parts[len(rules.parts) :]]), notes + remarks
    assert mix is not None
    if fitter.settings.grow:
        mix = fitter.fit("both ends", basis, mix.tilts)
    return mix, list(dict.fromkeys(notes))


def train_along(
    problems: list[Problem], basis: Any, source: Source, options: dict[str, Any]
) -> list[Policy | InputError]:
    """Return each problem's policy, or why it has none. Each starts from the weights of the one before it."""
    source, rules, settings, probe, marks = prepare(problems[0], basis, source, options)
    if settings.gap is not None:
        raise InputError(
            "a frontier grows only at its ends, so it cannot aim at a gap; leave gap out, or train one point"
        )
    fitter = Fitter(problems[0], source, settings, Journal(None, {}))
    fitter.tolerance = TOLERANCE
    mix, notes = _explore(fitter, problems[-1:] + problems[:1] * (len(problems) > 1), rules, probe)
    fitter.validates = False  # nobody sees the curves
    policies: list[Policy | InputError] = []
    with progress.bar("training the frontier", len(problems), "point") as bar:
        for problem in problems:
            _turn_to(fitter, problem)
            try:
                mix = fitter.fit("point", mix.basis, mix.tilts, mix.weights) if policies else mix
                policies.append(finish(fitter, rules, mix, notes, probe, marks))
            except InputError as error:
                policies.append(error.with_traceback(None))
            bar.update()
    return policies
