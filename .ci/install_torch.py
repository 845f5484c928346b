"""Install torch, unless it is there: the CPU build where pip finds it, and otherwise the default build.

TORCH names another requirement to install as it is, and TORCH_INDEX an index that has the CPU builds.
"""

import importlib.util
import os
import platform
import subprocess
import sys

VERSION = "2.13.0"
"""The newest version that the tests have passed with."""


def pip_install(requirement: str, silent: bool = False) -> bool:
    index = ["--extra-index-url", os.environ["TORCH_INDEX"]] if os.environ.get("TORCH_INDEX") else []
    command = [sys.executable, "-m", "pip", "install", "--quiet", "--no-compile", requirement, *index]
    return subprocess.run(command, capture_output=silent).returncode == 0


def main() -> None:
    if importlib.util.find_spec("torch"):
        return
    wanted = os.environ.get("TORCH")
    # Only Linux builds bundle CUDA; there the CPU build has a version of its own.
    if not wanted and platform.system() == "Linux":
        if pip_install(f"torch=={VERSION}+cpu", silent=True):
            return
        print(
            "pip finds no CPU build of torch, so it installs the default build, which is gigabytes larger.", flush=True
        )
    wanted = wanted or f"torch<={VERSION}"
    if not pip_install(wanted):
        sys.exit(f"pip could not install {wanted}; its message is above.")


if __name__ == "__main__":
    main()
