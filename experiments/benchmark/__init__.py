"""torchgal beside its peers, on the same work, precision and threads: ``python -m experiments.benchmark``."""
