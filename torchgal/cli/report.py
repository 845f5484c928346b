"""``torchgal report``: the page about a run, with how to reproduce it."""

import json
import re
from argparse import Namespace
from pathlib import Path
from typing import Any

from torchgal.cli.runs import check_output, open_run, read_result, stored
from torchgal.cli.terminal import say
from torchgal.errors import InputError
from torchgal.report import write_report
from torchgal.store import REPORT, RunFolder


def command(args: Namespace) -> None:
    if args.out is not None and not args.out.lower().endswith((".html", ".htm")):
        raise InputError(f"cannot write {args.out}: the report is a web page, so end its name with .html")
    folder, job, policy = open_run(args.dir)
    result, evaluation = read_result(folder, args.dir)
    path = folder.path / REPORT if args.out is None else Path(args.out).expanduser()
    check_output(folder, path)
    if args.out is None and path.exists() and path not in folder.own_results():
        raise InputError(f"{path} is not a page that torchgal wrote; move it, or name another file with --out")
    write_report(policy, result, job.sources.evaluation, path, reproduce=_reproduce(folder, evaluation))
    say(f"Wrote {path}; open it in a browser.")


def _reproduce(folder: RunFolder, evaluation: dict[str, Any]) -> str:
    """Return a config that gives the reported result, with the commands in its comments."""
    kept = stored(folder)
    comments = [f"Trained with torchgal {folder.describe().get('torchgal')} by: {kept['command']}"]
    comments += [f"SHA-256 of {Path(file['path']).name}: {file['sha256']}" for file in kept["files"]]
    comments += ["To reproduce the result, save this text as run.toml, and: torchgal run run.toml --out again"]
    keys = kept["keys"] | {"evaluation": evaluation}
    lines = [f"# {' '.join(comment.split())}" for comment in comments]
    lines += _pairs({name: value for name, value in keys.items() if not isinstance(value, dict)})
    for name, section in keys.items():
        if isinstance(section, dict) and section:
            lines += ["", f"[{name}]", *_pairs(section)]
    return "\n".join(lines)


def _pairs(table: dict[str, Any]) -> list[str]:
    return [
        f"{key if re.fullmatch(r'[A-Za-z0-9_-]+', key) else _toml(key)} = {_toml(value)}"
        for key, value in table.items()
    ]


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(_pairs(value))} }}"
    return f"[{', '.join(map(_toml, value))}]" if isinstance(value, list) else json.dumps(value, ensure_ascii=False)
