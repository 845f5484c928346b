"""Policies whose money is a given function of one number, for testing the statistics."""

import numpy as np

import torchgal as tg
from experiments.coverage import fixed_policy

WALK = tg.Process({"z": 0.0}, lambda t, state, shock: {"z": state["z"] + shock}, steps=1)


def outcomes(values, probabilities=None, **options):
    """Return fixed scenarios of the walk that end in the given values."""
    return tg.Scenarios({"z": np.outer(values, [0.0, 1.0])}, probabilities, **options)


def bet(risk, payoff, rival=None, sense="minimize", **terms):
    """Return a policy that gets ``payoff`` of the walk's end. Its best basis strategy gets ``rival``, if one is given."""

    def money(choice, path):
        return (payoff if choice[0, 0] else rival)(path.z[:, -1])

    choices = [1.0, 0.0] if rival else [1.0]
    rules = tg.Family(lambda t, seen, state, choice: (choice, None), choice=choices)
    return fixed_policy(tg.Problem(**{sense: risk.of(money)}, **terms), rules, choices, WALK)
