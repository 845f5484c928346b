"""Five jobs, each done by torchgal and by a peer."""

import itertools
import math
from dataclasses import replace

import numpy as np
import torch
from scipy import optimize

import torchgal as tg
from experiments.benchmark.timing import race, row, timed

HEDGED = tg.GBM(100, 0, 0.2, steps=50, steps_per_year=100)
COST, AVERSION, GOAL = 0.0025, 3.0, 7.52


def weights():
    import cvxpy as cp
    from threadpoolctl import threadpool_limits

    market = tg.GBM(1.05, 0.1, 0.3, steps=4, steps_per_year=4)
    _, basis = tg.problems.swing(market, strike=1, min_rate=0.1, max_rate=1, max_total=1.5)
    volumes, path = tg.simulate(basis, market, scenarios=5000)
    revenue = (volumes * (path.price[:, None] - 1)).sum(dim=2)
    matrix, count = revenue.numpy(), len(basis)

    def objective(w):
        terms = np.exp(-AVERSION * (matrix @ w))
        return terms.mean(), -AVERSION * (terms @ matrix) / len(terms)

    def slsqp(tolerance):
        total = {"type": "eq", "fun": lambda w: w.sum() - 1, "jac": np.ones_like}
        options = {"ftol": tolerance, "maxiter": 2000}
        start, bounds = np.full(count, 1 / count), [(0, 1)] * count
        return optimize.minimize(
            objective, start, jac=True, method="SLSQP", bounds=bounds, constraints=total, options=options
        ).x

    def clarabel():
        w = cp.Variable(count, nonneg=True)
        cp.Problem(cp.Minimize(cp.sum(cp.exp(-AVERSION * matrix @ w)) / len(matrix)), [cp.sum(w) == 1]).solve(
            "CLARABEL"
        )
        return w.value

    def ours():
        problem = tg.Problem(minimize=tg.Exponential(lambda money, path: -money[:, 0], risk_aversion=AVERSION))
        policy = tg.train(problem, tg.Decisions(revenue[..., None]), tg.Scenarios({"price": path.price[:, -1:]}))
        return policy.vector.numpy()

    best = objective(slsqp(1e-13))[0]

    def error(w):
        return objective(w)[0] / best - 1

    loosest = next(10.0**-digits for digits in range(5, 14) if error(slsqp(10.0**-digits)) <= 1e-5)
    with threadpool_limits(1):  # SLSQP is faster on one thread than on two
        threads = torch.get_num_threads()
        torch.set_num_threads(1)
        (seconds, found), (peer, theirs) = race(ours, lambda: slsqp(loosest), repeats=15)
        torch.set_num_threads(threads)
    work = "Weights of a 5,000 × 108 swing, to 1e-5, on one thread"
    yield row(work, "SciPy SLSQP", peer, seconds, f"errors {error(theirs):.0e} and {abs(error(found)):.0e}")
    [(peer, theirs)] = race(clarabel, repeats=1)
    yield row(
        work, "CVXPY with Clarabel", peer, seconds, f"errors {abs(error(theirs)):.0e} and {abs(error(found)):.0e}"
    )


def _option():
    from pfhedge.instruments import BrownianStock, EuropeanOption

    return EuropeanOption(BrownianStock(sigma=0.2, cost=COST, dt=0.01), strike=100.0, maturity=0.5)


def _pfhedge_risk(hedger, option, paths):
    """Return pfhedge's entropic price on fresh paths, with the cost of liquidating that it leaves out."""
    from pfhedge.nn.functional import pl

    option.simulate(n_paths=paths, init_state=(100.0,))
    spot, held = option.ul().spot[:, None], hedger.compute_hedge(option)
    profit = pl(spot, held, cost=[COST], payoff=option.payoff()) - COST * spot[:, 0, -1] * held[:, 0, -1].abs()
    return hedger.criterion(profit)


def hedge(patience=300):
    from pfhedge.nn import EntropicRiskMeasure, Hedger, MultiLayerPerceptron

    problem = tg.problems.hedging(HEDGED, tg.Entropic(risk_aversion=AVERSION), strike=100, cost=COST)[0]
    problem = replace(problem, weights=tg.Simplex(), baselines={})

    def true_price(policy):
        return tg.evaluate(policy, HEDGED, scenarios=30_000).policy.estimate

    seconds, policy = timed(lambda: tg.train(problem, None, HEDGED, grow=True, scenarios=2048))
    torch.manual_seed(0)
    inputs = ["log_moneyness", "time_to_maturity", "volatility", "prev_hedge"]
    option, hedger = _option(), Hedger(MultiLayerPerceptron(4), inputs, EntropicRiskMeasure(AVERSION))
    optimiser = torch.optim.Adam(hedger.parameters())

    def steps():
        for _ in range(50):
            optimiser.zero_grad()
            _pfhedge_risk(hedger, option, 5000).backward()
            optimiser.step()

    def network(t, seen, state):
        columns = torch.broadcast_tensors(
            (seen.price / 100).log(), torch.tensor((50 - t) / 100), torch.tensor(0.2), state[..., 1]
        )
        return (
            hedger.model(torch.stack([column.float() for column in columns], dim=-1))[..., 0]
            if t < 50
            else state[..., 1]
        )

    peer, price = 0.0, math.inf
    while price > GOAL and peer < patience:
        peer += timed(steps)[0]
        theirs = tg.train(problem, tg.Rule(network, within=problem.allowed), HEDGED, scenarios=64, sampling="sobol")
        # A plain estimate is too low if anything, so the costly true price is needed only once that is near the goal.
        plain = tg.evaluate(theirs, HEDGED, scenarios=10_000, sampling="plain").policy
        price = true_price(theirs) if plain.estimate - plain.stderr < GOAL or peer >= patience else math.inf
    name = "pfhedge's network" + " (stopped short of the goal)" * (price > GOAL)
    yield row(
        f"Training a hedge to a true price of {GOAL} or less",
        name,
        peer,
        seconds,
        f"prices {price:.3f} and {true_price(policy):.3f}",
    )


def pricing():
    from pfhedge.nn import BlackScholes, EntropicRiskMeasure, Hedger

    option = _option()
    model = BlackScholes(option)
    hedger = Hedger(model, model.inputs(), EntropicRiskMeasure(AVERSION))

    def delta(t, seen, held):
        if t == 50:
            return -held, None
        spread = 0.2 * math.sqrt((50 - t) / 100)
        wanted = (torch.erf(((seen.price / 100).log() / spread + spread / 2) / math.sqrt(2)) + 1) / 2
        return wanted - held if t else wanted, wanted

    def loss(trades, path):
        return (path.price * trades.add(trades.abs(), alpha=COST)).sum(dim=1) + (path.price[:, -1] - 100).clamp(min=0)

    problem = tg.Problem(minimize=tg.Entropic(loss, risk_aversion=AVERSION))
    policy, seeds = tg.train(problem, tg.Rule(delta), HEDGED, scenarios=64, sampling="sobol"), itertools.count()

    def ours():
        return tg.evaluate(policy, HEDGED, scenarios=50_000, sampling="plain", dtype="float32", seed=next(seeds)).policy

    (seconds, found), (peer, theirs) = race(
        ours, torch.no_grad()(lambda: _pfhedge_risk(hedger, option, 50_000)), repeats=21
    )
    check = f"prices {theirs:.1f} and {found.estimate:.1f}" + ", ours flagged as unreliable" * (not found.reliable)
    yield row("One delta hedge on 50,000 × 50, float32", "pfhedge", peer, seconds, check)


def put():
    import QuantLib as ql

    today, days = ql.Date(1, 1, 2027), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today

    def quantlib():
        rate = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.06, days))
        vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.2, days))
        process = ql.BlackScholesProcess(ql.QuoteHandle(ql.SimpleQuote(36)), rate, vol)
        option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, 40), ql.AmericanExercise(today, today + 365))
        settings = {"timeSteps": 50, "antitheticVariate": True, "polynomOrder": 3, "nCalibrationSamples": 20_000}
        option.setPricingEngine(
            ql.MCAmericanEngine(process, "pseudorandom", requiredTolerance=0.003, seed=1, **settings)
        )
        return option.NPV(), option.errorEstimate()

    def ours():
        market = tg.GBM(36, 0.06, 0.2, steps=50, steps_per_year=50)
        policy = tg.train(tg.problems.bermudan(market, strike=40, rate=0.06)[0], None, market, grow=True)
        found = tg.evaluate(policy, market, precision=0.003).policy
        return found.estimate, found.stderr

    (seconds, found), (peer, theirs) = race(ours, quantlib, repeats=3)
    check = "values {:.4f} ± {:.4f} and {:.4f} ± {:.4f}".format(*theirs, *found)
    yield row("The Bermudan put to ±0.003, with training", "QuantLib's Longstaff–Schwartz", peer, seconds, check)


def family():
    levels, market = (
        torch.linspace(80, 120, 100, dtype=torch.float64),
        tg.GBM(100, 0, 0.2, steps=50, steps_per_year=100),
    )

    def threshold(t, seen, used, level):
        take = torch.where(seen.price > level, (20 - used).clamp(max=1), 0.0)
        return take, used + take

    basis = tg.Family(threshold, state=0.0, level=levels)
    prices = tg.simulate(tg.Rule(lambda t, seen, _: (0.0, None)), market, scenarios=10_000)[1].price
    scenarios, by_date = tg.Scenarios({"price": prices}), prices.T.contiguous()

    def by_hand():
        used, out = torch.zeros(100, 10_000, dtype=torch.float64), torch.empty(51, 100, 10_000, dtype=torch.float64)
        for t, price in enumerate(by_date):
            out[t] = take = torch.where(price > levels[:, None], (20 - used).clamp(max=1), 0.0)
            used = used + take
        return out.permute(2, 1, 0)

    (seconds, found), (peer, theirs) = race(lambda: tg.simulate(basis, scenarios)[0], by_hand)
    check = "equal decisions" if torch.equal(found, theirs) else "DECISIONS DIFFER"
    yield row("100 rules on 10,000 × 50", "the same loop by hand in torch", peer, seconds, check)


JOBS = [weights, hedge, pricing, put, family]
HEADER = "| Work | Peer | Peer's time | Ours | Ratio | Check (peer, then ours) |\n|---|---|---|---|---|---|"
