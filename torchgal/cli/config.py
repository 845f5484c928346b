"""Configs as plain data: reading TOML, ``--set``, and the files that a config names."""

import codecs
import copy
import datetime
import math
import os
import re
import tomllib
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from torchgal.errors import InputError, unknown

Config = dict[str, Any]

_BUNDLED = Path(__file__).with_name("configs")
_LARGEST = 2**24
"""A file of more bytes than this is data that was named by mistake."""
_CURLY = "“”„‘’«»"


def bundled() -> list[str]:
    return sorted(path.stem for path in _BUNDLED.glob("*.toml"))


def find_config(name: str | os.PathLike[str]) -> Path:
    """Return the path of a config file, or else of the bundled config of that name."""
    path = Path(name).expanduser()
    if path.suffix.lower() in (".csv", ".tsv", ".xlsx", ".parquet", ".npy", ".npz"):
        raise InputError(f'{name} is data, not a config; name it in a config, under [process], as file = "{path.name}"')
    if path.is_file():
        return path.absolute()
    if str(name) in bundled():
        return _BUNDLED / f"{name}.toml"
    if path.is_dir():
        raise InputError(f"{name} is a folder; name a TOML file, or a bundled config: {', '.join(bundled())}")
    if path.suffix or len(path.parts) > 1:
        hint = f'; for the bundled config, write "{path.stem}"' if path.stem in bundled() else ""
        raise InputError(f"there is no config file {path.absolute()}{hint}")
    raise unknown("config", name, bundled())


def read_config(path: Path) -> Config:
    """Return a file's keys, with the data files that it names made absolute."""
    if path.stat().st_size > _LARGEST:
        raise InputError(f"{path} is too large for a config; name a data file in the config, under [process]")
    text = _decode(path.read_bytes(), path)
    try:
        config = _plain(tomllib.loads(text), "")
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        place = re.search(r"at line (\d+)", str(error))
        lines = text.rstrip().split("\n")
        number = min(int(place[1]), len(lines)) if place else len(lines)
        cause, line = re.sub(r" \(at .*\)$", "", str(error)), lines[number - 1].strip()
        raise InputError(f"{path}, line {number}, is not valid TOML ({cause}): {line:.100}{_advice(line)}") from None
    return with_files(config, lambda file: _absolute(file, path.parent))


def _decode(raw: bytes, path: Path) -> str:
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = raw.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        text = raw.decode("cp1252", "replace")
    if "\0" in text:
        raise InputError(f"{path} is not a text file in UTF-8; a config is TOML")
    return re.sub(r"\r\n?", "\n", text)


def _advice(line: str) -> str:
    """Return the fix for the usual ways in which a word processor or a spreadsheet spoils a line of TOML."""
    value = line.partition("=")[2].partition("#")[0].strip()
    causes = [
        (line.startswith("```"), "remove the lines of backticks around it"),
        (any(mark in line for mark in _CURLY), 'replace the curly quotes by straight ones (")'),
        (any(c.isspace() and c not in " \t" for c in line), "replace the non-breaking space by a plain one"),
        (any(mark in value for mark in "−–—"), "replace the dash by a plain minus (-)"),
        ("\\" in value, "put a path with backslashes in single quotes"),
        (re.fullmatch(r"[-+]?\d[\d., ]*%", value), "write a fraction, such as 0.2 for 20%"),
        (re.fullmatch(r"[-+]?[\d., ]+", value), "write a number like 0.25 or 50000, and a list like [1, 2]"),
        (value.lower() in ("true", "false"), "write true or false in lower case"),
        (value[:1].isalpha(), "put text in quotes"),
    ]
    return next((f"; {fix}" for found, fix in causes if found), "")


def _plain(value: Any, key: str) -> Any:
    """Return a TOML value as one that JSON can hold."""
    if isinstance(value, Mapping):
        return {name: _plain(each, f"{key}.{name}" if key else name) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each, key) for each in value]
    if isinstance(value, float) and not math.isfinite(value):
        raise InputError(f"{key} must be finite, not {value}; for no limit, leave the key out")
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.isoformat() if isinstance(value, datetime.date | datetime.time) else value


def parse_settings(settings: Iterable[str] | Mapping[str, Any]) -> dict[str, Any]:
    """Return ``KEY=VALUE`` texts as dotted keys and values. A bare word is a string, and no value at all is None."""
    if isinstance(settings, Mapping):
        return _plain(settings, "")
    parsed = {}
    for setting in settings:
        key, equals, text = (part.strip() for part in setting.partition("="))
        if not equals or not all(key.split(".")):
            raise InputError(f'--set takes KEY=VALUE, as in --set seed=1, not "{setting}"')
        parsed[key] = _plain(_parse_value(text, setting), key) if text else None
    return parsed


def _parse_value(text: str, setting: str) -> Any:
    """Read TOML, and what people type beside it: .5, True, and text without quotes."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError):
        if text[0] in "[{\"'" + _CURLY and len(text) > 1:
            fix = _advice(setting) or "; close every bracket, and put text in a list in quotes that the shell keeps"
            raise InputError(f"the value in --set {setting:.100} is not valid TOML{fix}") from None
    if re.fullmatch(r"[-+]?(\.\d+|\d+\.)", text):
        return float(text)
    return {"true": True, "false": False}.get(text.lower(), text)


def nested(config: Config, settings: Mapping[str, Any]) -> Config:
    """Return a copy of ``config`` with dotted keys set, or removed where the value is None."""
    result = copy.deepcopy(config)
    for key, value in settings.items():
        *sections, last = key.split(".")
        table = result
        for depth, section in enumerate(sections, 1):
            table = table.setdefault(section, {})
            if not isinstance(table, dict):
                raise InputError(f"cannot set {key}: {'.'.join(sections[:depth])} is a value, not a section")
        if value is None:
            table.pop(last, None)
        else:
            table[last] = value
    return result


def flat(config: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield dotted keys and their values."""
    for name, value in config.items():
        if isinstance(value, Mapping):
            yield from flat(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def override(config: Config, settings: Mapping[str, Any], carried: Callable[[str, Any, Any], Iterable[str]]) -> Config:
    """Return ``config`` with ``settings``, whose files are found from the working directory.

    Where a section's kind changes, it keeps only the keys ``carried(section, old kind, new kind)``.
    """
    config = copy.deepcopy(config)
    for name in ("process", "objective"):
        section, kind = config.get(name), settings.get(f"{name}.kind")
        if isinstance(section, dict) and kind is not None and kind != section.get("kind"):
            config[name] = {key: section[key] for key in carried(name, section.get("kind"), kind) if key in section}
    for given, replaced in (("precision", "scenarios"), ("scenarios", "precision")):
        if settings.get(f"evaluation.{given}") is not None:
            config = nested(config, {f"evaluation.{replaced}": None})
    return with_files(nested(config, settings), lambda file: _absolute(file, Path.cwd()))


def _absolute(file: str, folder: Path) -> str:
    path = folder / os.path.expanduser(file)
    portable = folder / file.replace("\\", "/")
    return os.path.abspath(portable if not os.path.exists(path) and os.path.exists(portable) else path)


def with_files(config: Config, change: Callable[[str], str]) -> Config:
    """Return a copy of ``config`` in which ``change`` was applied to the path of every data file."""
    result = copy.deepcopy(config)
    process = result.get("process")
    if not isinstance(process, dict):
        return result
    places = [(process, "file"), (process, "forward"), (process.get("forward"), "file")]
    if isinstance(process.get("file"), dict):
        places += [(process["file"], name) for name in process["file"]]
    for table, key in places:
        if isinstance(table, dict) and isinstance(table.get(key), str):
            table[key] = change(table[key])
    return result


def data_files(config: Config) -> list[str]:
    """Return the path of every data file that a config names."""
    found: list[str] = []

    def note(path: str) -> str:
        found.append(path)
        return path

    with_files(config, note)
    return found
