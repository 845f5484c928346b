"""Two real processes on gloo, over loopback."""

import json
import os
import socket
import subprocess
import sys

import pytest
from ranks import jobs

from torchgal.cli import main


def torchrun(*arguments):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    launch = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
    ]
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    return subprocess.run(
        [*launch, *map(str, arguments)], env=os.environ | loopback, capture_output=True, text=True, timeout=300
    )


def test_two_ranks_resume_after_one_is_killed_and_agree_with_one_process(tmp_path):
    assert torchrun(jobs.__file__, "die", tmp_path).returncode != 0
    assert (tmp_path / "run/checkpoint.pt").exists() and not (tmp_path / "run/policy.pt").exists()
    resumed = torchrun(jobs.__file__, "live", tmp_path)
    assert resumed.returncode == 0, resumed.stderr[-3000:]
    first, second = (json.loads((tmp_path / f"rank {rank}.json").read_text()) for rank in (0, 1))
    assert first == second and len(list((tmp_path / "run/events").iterdir())) == 1
    assert "must state the same money" in first["refusal"]
    assert first.pop("weights") == pytest.approx(jobs.checkpointed(tmp_path / "alone"), abs=1e-6)
    for name, alone in jobs.answers().items():
        assert first[name][:4] == pytest.approx(alone[:4], rel=1e-7, abs=1e-9), name
        assert first[name][4:] == pytest.approx(alone[4:], abs=1e-6), name


def test_the_command_prints_once_and_agrees_with_one_process(tmp_path):
    command = ["run", "swing", "--set", "training.scenarios=1000", "--set", "evaluation.scenarios=5000", "--out"]
    done = torchrun("-m", "torchgal", *command, tmp_path / "two")
    assert done.returncode == 0 and done.stdout.count("99% bound") == 1, done.stderr[-3000:]
    main([*command, str(tmp_path / "one")])
    one, two = (json.loads((tmp_path / name / "result.json").read_text()) for name in ("one", "two"))
    assert two["policy"] == pytest.approx(one["policy"], rel=1e-7)
