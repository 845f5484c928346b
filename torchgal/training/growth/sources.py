"""The sources of candidate strategies, in the order in which growth asks them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from torchgal.basis import Basis, Family, Learned, Strategies
from torchgal.dynamic import suited
from torchgal.errors import InputError
from torchgal.training.growth.network import train_network
from torchgal.training.growth.search import search_family
from torchgal.training.growth.stand_in import needs_stand_in, stand_in_rule
from torchgal.training.growth.steered import train_steered
from torchgal.training.growth.values import propose_value
from torchgal.training.solving.fitting import Fitter, Mix

VALUE, STAND_IN, NETWORK = "value to go", "value to go of a utility", "network"
LEARNED_SHARE = 0.9
"""Once learned rules hold this share of the mix, the user's families are outclassed, and are no longer searched."""


@dataclass
class Proposer:
    """``propose`` takes the mix, a name, a seed and the number of ``turns`` so far.

    A source that ``refines`` starts from the present mix, so its candidate needs no more than a gain to be kept. Each
    turn raises by the factor ``thrift`` the gain that earns another.
    """

    kind: str
    propose: Callable[[Mix | None, str, int, int], Strategies | None]
    refines: bool = False
    thrift: float = 1.0
    turns: int = 0


def _search(fitter: Fitter, family: Family, mix: Mix | None, name: str, seed: int, turn: int) -> Family | None:
    if mix is None:
        return None
    shares = mix.weights.abs().split([len(part) for part in mix.basis.parts])
    learned = sum(own.sum() for part, own in zip(mix.basis.parts, shares, strict=True) if isinstance(part, Learned))
    return None if learned > LEARNED_SHARE * mix.weights.abs().sum() else search_family(fitter, mix, family, seed)


def _stand_in(fitter: Fitter, mix: Mix | None, name: str, seed: int, turn: int) -> Learned | None:
    return None if turn else stand_in_rule(fitter.problem, fitter.sources["training"], name, seed)


def proposers(fitter: Fitter, rules: Basis) -> list[Proposer]:
    problem, how, found = fitter.problem, fitter.settings.grow, []
    learns = how != "search" and problem.allowed is not None
    steering = problem.allowed.steering() if learns and problem.allowed is not None else None
    if how != "search" and (kind := suited(problem, fitter.sources["training"])):
        found.append(Proposer(VALUE, lambda mix, name, seed, turn: propose_value(fitter, kind, mix, name, seed)))
    elif how != "search" and needs_stand_in(problem, fitter.sources["training"]):
        found.append(Proposer(STAND_IN, partial(_stand_in, fitter)))
    if steering is not None:
        found.append(Proposer(NETWORK, partial(train_steered, fitter), refines=True, thrift=steering.thrift))
    for number, part in enumerate(rules.parts):
        if how != "learn" and isinstance(part, Family) and part.ranges:
            found.append(Proposer(f"search {number}", partial(_search, fitter, part)))
    if learns and steering is None:
        found.append(Proposer(NETWORK, lambda mix, name, seed, turn: train_network(fitter, mix, name, seed)))
    if not found:
        raise InputError(
            "the basis has nothing to grow from; mark a family's parameter with Search(...), or (to learn rules) give the "
            "problem a statement of what is allowed"
        )
    return found
