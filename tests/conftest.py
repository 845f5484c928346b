import os

import torch
from hypothesis import HealthCheck, settings

# Tests run in parallel, so each keeps to one thread, as do the commands that it starts.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")
