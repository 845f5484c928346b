"""The problems of ``cuts-1/``. They must not change."""

import torchgal as tg

OPTIONS = {"grow": "learn", "rounds": 1, "scenarios": 256, "gap": 1e-4}
PRICES = [[1.0, second, third, 1.0] for second in (0.7, 1.0, 1.4) for third in (0.7, 1.0, 1.4)]


def hour(t, seen, m):
    level, left = m.state("level", 0.5, low=0, high=2), m.state("left", 1.7, low=0)
    bought, sold = m.decision("bought", low=0, high=0.8), m.decision("sold", low=0, high=1)
    m.next(level, level + 0.9 * bought - sold)
    m.next(left, left - sold)
    return seen.price * (bought - sold) + 0.01 * t * sold


def cut_runs():
    """Return a problem with a threshold on a Markov law, and one on a lattice."""
    moves = [[0.3, 0.4, 0.3], [0.25, 0.45, 0.3], [0.2, 0.45, 0.35]]
    runs = {
        "markov-cvar": (
            tg.CVaR(tail=0.3, weight=0.3),
            tg.Finite({"price": [0.7, 1.0, 1.4]}, 3, transition=moves, start=1),
        ),
        "lattice": (
            tg.Mean(),
            tg.MeanReverting([1.0, 0.9, 1.2, 1.0], vol=0.4, reversion=1.0, steps=3, steps_per_year=1),
        ),
    }
    stores = {name: tg.Linear(hour, source) for name, (_, source) in runs.items()}
    return {
        name: (tg.Problem(maximize=risk, allowed=stores[name], cashflow=stores[name].gain), source)
        for name, (risk, source) in runs.items()
    }
