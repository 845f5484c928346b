"""``torchgal evaluate``: judge a saved policy again."""

import json
from argparse import Namespace

from torchgal.cli.config import parse_settings
from torchgal.cli.job import changed
from torchgal.cli.runs import open_run, save_result
from torchgal.cli.terminal import say


def command(args: Namespace) -> None:
    folder, job, policy = open_run(args.dir)
    job = job.evaluated_as(changed(job.config, parse_settings(args.set)))
    with folder.locked():
        result = job.evaluate(policy)
        content = save_result(folder, job, result)
    say(json.dumps(content, indent=2) if args.json else result)
