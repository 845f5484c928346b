"""Wrote ``margin-1``, when run as a script: a run with a margin that was stopped after its first forecast, and its end."""

import shutil
from contextlib import suppress
from pathlib import Path

from compatibility.make_minibatch import arguments

import torchgal as tg

STORED = Path(__file__).with_name("margin-1")
OPTIONS = {
    "scenarios": 256,
    "sampling": "sobol",
    "margin": "auto",
    "evaluation": {"scenarios": 256, "sampling": "plain"},
}

if __name__ == "__main__":
    from torchgal.training.recording.journal import Journal

    tg.train(*arguments(), run_dir=STORED / "finished", **OPTIONS)
    put = Journal.put

    def put_and_stop(self, name, result):
        put(self, name, result)
        if name == "margin 0/forecast":
            self.save()
            raise KeyboardInterrupt

    Journal.put = put_and_stop
    with suppress(KeyboardInterrupt):
        tg.train(*arguments(), run_dir=STORED / "stopped", **OPTIONS)
    for run in STORED.iterdir():
        shutil.rmtree(run / "events")
        (run / ".lock").unlink(missing_ok=True)
    (STORED / "finished/checkpoint.pt").unlink()
