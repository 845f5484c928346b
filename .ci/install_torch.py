"""Install a build of torch that does not bring gigabytes of CUDA libraries, unless torch is there already.

TORCH names another requirement to install as it is, and TORCH_INDEX an index that has the CPU builds.
"""

import importlib.util
import os
import platform
import subprocess
import sys

VERSION = "2.13.0"


def main() -> None:
    if importlib.util.find_spec("torch"):
        return
    # Only Linux builds bundle CUDA; there the CPU build has a version of its own.
    wanted = os.environ.get("TORCH") or f"torch=={VERSION}" + "+cpu" * (platform.system() == "Linux")
    index = ["--extra-index-url", os.environ["TORCH_INDEX"]] if os.environ.get("TORCH_INDEX") else []
    if subprocess.run([sys.executable, "-m", "pip", "install", "--quiet", wanted, *index]).returncode:
        sys.exit(
            f"pip found no {wanted}. Set TORCH_INDEX to the index of CPU builds that PyTorch's install page gives, "
            "or set TORCH=torch to accept the default build, which on Linux brings CUDA."
        )


if __name__ == "__main__":
    main()
