"""What a run may take of the machine: a container's memory, and devices."""

import pytest
import torch

import torchgal as tg
from torchgal import ranks
from torchgal.scenarios import Precision
from torchgal.training.sampling import memory

VERSION_2 = {"pod/memory.max": 9000, "pod/memory.current": 5000, "pod/memory.stat": "anon 4000\ninactive_file 1000"}
VERSION_2 |= {"pod/job/memory.max": "max", "pod/job/memory.current": 100}
VERSION_1 = {"memory/memory.limit_in_bytes": 6000, "memory/memory.usage_in_bytes": 1000}


@pytest.mark.parametrize(
    ("membership", "files"), [("0::/pod/job", VERSION_2), ("5:cpu:/\n4:memory:/host/a", VERSION_1)]
)
def test_a_containers_limit_sets_the_memory_budget(membership, files, tmp_path, monkeypatch):
    for name, content in (files | {"cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    assert memory.memory_budget() == memory.MEMORY_SHARE * 5000
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path / "none")
    assert memory.memory_budget() > 1e6


def test_a_device_without_float64_is_refused_even_for_float32(monkeypatch):
    def zeros(*_, dtype=torch.float32, device):
        if dtype == torch.float64:
            raise TypeError("the MPS framework doesn't support float64")
        return torch.ones(1)

    monkeypatch.setattr(torch, "zeros", zeros)
    with pytest.raises(tg.InputError, match='"mps" cannot be used.*float64'):
        Precision.of("float32", "mps")


def test_more_ranks_than_gpus_are_refused(monkeypatch):
    monkeypatch.setattr(torch, "zeros", lambda *_, **__: torch.ones(1))
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(ranks, "size", lambda: 4)
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "4")
    with pytest.raises(tg.InputError, match="4 processes .* 2 GPUs"):
        Precision.of("float64", "cuda")
    assert Precision.of("float64", "cpu").device.type == "cpu"
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "2")
    assert Precision.of("float64", "cuda").device.type == "cuda"
