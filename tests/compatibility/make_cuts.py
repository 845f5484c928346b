"""How ``cuts-1/`` was made. It is a record: never run it again."""

import json
import shutil
import sys
from pathlib import Path

from stored_cuts import OPTIONS, PRICES, cut_runs

import torchgal as tg
from torchgal.dynamic.cuts import lattice
from torchgal.training.recording.journal import Journal

OUT, decided, put = Path(sys.argv[1]), {}, Journal.put
lattice.NODES, lattice.OUTCOMES = (1, 4, 4, 4), 8  # to keep the files small


def put_and_copy(journal, name, result):
    """Keep the first checkpoint that is written among the cuts."""
    put(journal, name, result)
    if name.endswith("/fit") and not (copy := journal.folder.path / "among-the-cuts.pt").exists():
        journal.save()
        shutil.copy(journal.folder.path / "checkpoint.pt", copy)


for name, (problem, source) in cut_runs().items():
    Journal.put = put_and_copy if name == "markov-cvar" else put
    policy = tg.train(problem, None, source, run_dir=OUT / name, **OPTIONS)
    decided[name] = policy.decisions(tg.Scenarios({"price": PRICES})).round(decimals=6).tolist()
    shutil.rmtree(OUT / name / "events")
    for each in (".lock", "checkpoint.pt"):
        (OUT / name / each).unlink(missing_ok=True)
(OUT / "decided.json").write_text(json.dumps(decided, separators=(",", ":")) + "\n")
