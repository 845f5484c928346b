import json
import shutil
import sys
from dataclasses import dataclass

import pytest

from torchgal.cli import main
from torchgal.cli.terminal import user_roots

SMALL = ["--set", "training.scenarios=256", "--set", "evaluation.scenarios=2000"]


@dataclass
class Command:
    capsys: pytest.CaptureFixture

    def __call__(self, *words):
        """Return what a command that succeeds prints, on one line."""
        code, (out, err) = main(list(map(str, words))), self.capsys.readouterr()
        assert code == 0, err
        return " ".join(out.split())

    def json(self, *words):
        return json.loads(self(*words, "--json"))

    def refuses(self, *words):
        """Return the one message of a command that refuses its input."""
        code, (out, err) = main(list(map(str, words))), self.capsys.readouterr()
        assert (code, out) == (2, ""), err
        assert err.startswith("torchgal: ") and err.count("\n") == 1, err
        return err


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run commands in an empty working directory, and forget the modules that they import from it."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.delenv("TORCHGAL_TRACEBACK", raising=False)
    yield Command(capsys)
    for root in user_roots:
        if root.is_relative_to(tmp_path):
            sys.modules.pop(root.stem, None)


@pytest.fixture
def small():
    return SMALL


@pytest.fixture(scope="session")
def trained_swing(tmp_path_factory):
    folder = tmp_path_factory.mktemp("swing") / "run"
    assert main(["run", "swing", "--out", str(folder), *SMALL]) == 0
    return folder


@pytest.fixture
def swing(trained_swing, cli, tmp_path):
    """A finished run of the bundled swing contract."""
    cli.capsys.readouterr()
    return shutil.copytree(trained_swing, tmp_path / "swing")


@pytest.fixture
def write(tmp_path):
    def write(name, content):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write
