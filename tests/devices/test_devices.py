"""Another device gives the CPU's answers: a mock one anywhere, and a GPU where there is one."""

import json
import subprocess
import sys

import pytest
import torch
from devices import jobs

HAS_GPU = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
HAS_MOCK = pytest.mark.skipif(
    not hasattr(torch._C, "_acc"), reason="needs a torch that takes devices written in Python"
)


@pytest.mark.parametrize("device", [pytest.param("mock", marks=HAS_MOCK), pytest.param("cuda", marks=HAS_GPU)])
def test_a_device_agrees_with_the_cpu(device, tmp_path):
    done = subprocess.run(
        [sys.executable, jobs.__file__, device, tmp_path], capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr[-3000:]
    found = json.loads((tmp_path / "answers.json").read_text())
    for name, expected in jobs.answers("cpu", tmp_path / "cpu").items():
        assert found[name] == pytest.approx(expected, rel=1e-4 if name == "network" else 1e-7), name
