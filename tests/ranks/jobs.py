"""Jobs that give the same answer on any number of ranks. Run as a script, it writes what it found as JSON."""

import json
import os
import signal
import sys
from dataclasses import replace
from pathlib import Path

import torch.distributed as dist

import torchgal as tg
from torchgal import ranks
from torchgal.scenarios import stream
from torchgal.training.recording.journal import Journal

MARKET = tg.GBM(1.05, 0.1, 0.3, steps=4, steps_per_year=4)
TERMS = {"strike": 1.0, "min_rate": 0.1, "max_rate": 1.0, "max_total": 1.5}


def figures(policy, source, **options):
    result = tg.evaluate(policy, source, **options)
    return [
        policy.fit.objective,
        result.policy.estimate,
        result.policy.bound,
        result.gain.bound,
        *policy.vector.tolist(),
        *([] if result.trading is None else [*result.trading.deltas["delta"], *result.trading.profile["volume"]]),
    ]


def swing(risk):
    problem, basis = tg.problems.swing(MARKET, risk, **TERMS)
    return problem, basis.select(range(0, 108, 11))


def limited():
    """Return a problem whose money is curved, under a binding constraint."""
    revenue = tg.Entropic(lambda take, path: (take * (path.price - 1) - 0.1 * take**2).sum(dim=1), risk_aversion=3)
    quota = tg.Constraint(tg.Mean(lambda take, path: take.sum(dim=1)), at_most=1.5)
    rules = tg.Family(lambda t, seen, state, level: ((seen.price > level).double(), None), level=[0.9, 1.1, 1.3, 1.5])
    return tg.Problem(maximize=revenue, constraints=[quota]), rules


def battery():
    """Return the value of a policy of cuts, and the bound from their prices."""
    market = tg.MeanReverting([1.0, 0.8, 1.3], vol=0.3, reversion=1.0, steps=2, steps_per_year=1)
    problem, _ = tg.problems.storage(market, capacity=1, injection_rate=1, withdrawal_rate=0.7, efficiency=0.9)
    policy = tg.train(problem, None, market, grow=True, scenarios=256, gap=0.01)
    return [policy.fit.objective, tg.bound_optimum(problem, market, "cuts", policy=policy, precision=5e-4).bound]


def steered():
    """Return what a network earns after a few steps."""
    market = tg.GBM([1.0, 1.0], [0.02, 0.08], [0.02, 0.2], steps=2)
    problem = tg.problems.portfolio(market, tg.Entropic(risk_aversion=2), cost=0.01)[0]
    policy = tg.train(problem, None, market, grow=True, rounds=2, effort=0.03, scenarios=512)
    return [float(part.kind == "steered-1") for part in policy.basis.parts] + [policy.fit.objective]


def regressed():
    """Return the value of a regression, whose points the ranks share."""
    market = tg.GBM([1.0, 1.0], 0.0, 0.3, steps=2)
    problem = tg.problems.bermudan(market, strike=1.0, payoff="max_call", rate=0.1)[0]
    return [tg.train(problem, None, market, grow=True).fit.objective]


def answers():
    averse, tail = swing(tg.Entropic(risk_aversion=3)), swing(tg.CVaR(tail=0.2, weight=0.5))
    paths = tg.Scenarios({"price": stream(MARKET, 3002, 0).take(0, 3002).path.price}, group=2).split()
    return {
        "full": figures(tg.train(*averse, MARKET, scenarios=1001), MARKET, scenarios=4096),
        "mini-batch": figures(
            tg.train(*averse, MARKET, scenarios=1001, method="mirror", max_steps=16),
            MARKET,
            scenarios=3001,
            sampling="plain",
        ),
        "certified": figures(tg.train(*limited(), MARKET, scenarios=1001, method="sgd"), MARKET, scenarios=4096),
        "fresh": figures(tg.train(*limited(), MARKET, scenarios=1001, fresh=3000), MARKET, scenarios=4096),
        "file": figures(tg.train(*tail, paths[0]), paths[1]),
        "growth": figures(tg.train(*averse, MARKET, scenarios=1024, grow=True, rounds=2), MARKET, scenarios=4096),
        "cuts": battery(),
        "regression": regressed(),
        "steered": steered(),
        "dual": [tg.bound_optimum(tg.problems.bermudan(MARKET, strike=1.1)[0], MARKET).bound],
    }


def refusal():
    """Return the refusal of cash flows that are wrong on the second rank alone, which both ranks must hear."""
    problem, wrong = swing(tg.Mean())[0], ranks.rank()
    try:
        tg.train(replace(problem, cashflow=lambda *date: problem.cashflow(*date) + wrong), None, MARKET, grow=True)
    except tg.InputError as error:
        return str(error)


def checkpointed(folder):
    policy = tg.train(
        *swing(tg.Entropic(risk_aversion=3)), MARKET, scenarios=1024, grow=True, rounds=2, run_dir=folder, resume=True
    )
    return policy.weights


def die_after_the_first_checkpoint():
    save = Journal.save

    def save_and_die(journal):
        save(journal)
        ranks.agree(True)
        if ranks.rank() == 1:
            os.kill(os.getpid(), signal.SIGKILL)

    Journal.save = save_and_die


if __name__ == "__main__":
    job, out = sys.argv[1], Path(sys.argv[2])
    dist.init_process_group("gloo")
    if job == "die":
        die_after_the_first_checkpoint()
    found = {"weights": checkpointed(out / "run"), "refusal": refusal()} | answers()
    (out / f"rank {ranks.rank()}.json").write_text(json.dumps(found))
    dist.destroy_process_group()
