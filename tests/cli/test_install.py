"""The first step of ``make setup``, against a stand-in for pip."""

import os
import platform
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[2] / ".ci" / "install_torch.py"
PIP = """
import os, sys
wanted = [word for word in sys.argv[3:] if word != "--no-compile"]
print(*wanted, file=open("asked", "a"))
sys.exit(None if wanted[0] in os.environ["OFFERED"].split() else "ERROR: No matching distribution")
"""
CPU, DEFAULT = "torch==2.13.0+cpu", "torch<=2.13.0"

pytestmark = pytest.mark.skipif(platform.system() != "Linux", reason="only Linux has two builds")


@pytest.fixture
def install(tmp_path):
    (tmp_path / "pip.py").write_text(PIP)

    def install(*offered, **settings):
        env = {"PATH": os.environ["PATH"], "PYTHONPATH": str(tmp_path), "OFFERED": " ".join(offered), **settings}
        done = subprocess.run([sys.executable, "-S", SCRIPT], cwd=tmp_path, env=env, capture_output=True, text=True)
        return done.returncode, done.stdout + done.stderr, (tmp_path / "asked").read_text().splitlines()

    return install


def test_the_cpu_build_is_taken_where_pip_finds_it(install):
    assert install(CPU, DEFAULT) == (0, "", [CPU])


def test_otherwise_one_line_says_that_the_default_build_is_larger(install):
    code, told, asked = install(DEFAULT)
    assert (code, asked) == (0, [CPU, DEFAULT]) and told.count("\n") == 1 and "larger" in told


def test_a_chosen_build_is_installed_as_it_is_or_fails_with_pips_message(install):
    code, told, asked = install(CPU, TORCH="torch==2.7", TORCH_INDEX="wheels")
    assert code and "No matching distribution" in told and asked == ["torch==2.7 --extra-index-url wheels"]
