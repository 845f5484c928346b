"""Check a config's keys against the signatures of the functions that take them."""

import inspect
import json
import types
import typing
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from torchgal.cli.terminal import in_users_code
from torchgal.errors import InputError, unknown

Keys = dict[str, inspect.Parameter]

_SIZES, _LARGEST_SIZE = ("steps", "substeps", "mixes"), 100_000
"""These take memory as soon as a process or a basis is built, before training can check what fits."""

_WORDS = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text in quotes",
    list: "a list",
    dict: "a table",
    Any: "a number or a list of numbers",
}


def keys_of(function: Callable[..., Any], without: Iterable[str] = ()) -> Keys:
    """Return the parameters of ``function`` that a config can name."""
    try:
        parameters = inspect.signature(function, eval_str=True).parameters
    except (NameError, AttributeError, TypeError, SyntaxError):
        parameters = inspect.signature(function).parameters
    named = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
    return {name: each for name, each in parameters.items() if each.kind in named and name not in without}


def shown(value: Any) -> str:
    """Return a value much as TOML writes it."""
    text = json.dumps(value, ensure_ascii=False, default=str)
    return text if len(text) <= 200 else f"{text[:197]}..."


def _options(annotation: Any) -> list[Any]:
    """Return the types that an annotation admits, as a config would hold them."""
    origin = typing.get_origin(annotation) or annotation
    if origin in (typing.Union, types.UnionType):
        return [each for part in typing.get_args(annotation) for each in _options(part)]
    if origin is Sequence:
        return [list]
    return [dict if origin is Mapping else origin]


def _only_numbers(value: Any) -> bool:
    if isinstance(value, list | dict):
        return bool(value) and all(map(_only_numbers, value.values() if isinstance(value, dict) else value))
    return type(value) in (int, float)


def _typed(key: str, value: Any, parameter: inspect.Parameter, own: bool) -> Any:
    """Return ``value`` if it fits the parameter's annotation; a whole float becomes the int that is asked for."""
    options = [each for each in _options(parameter.annotation) if each is not type(None)]
    if own and not all(each in (bool, int, float, str, list, dict) for each in options):
        return value
    options = [each for each in options if each in _WORDS]
    if options == [Any] and isinstance(parameter.default, str):
        options.append(str)
    if not options or type(value) in options or (Any in options and _only_numbers(value)):
        return value
    if float in options and type(value) is int:
        return value
    if int in options and type(value) is float and value.is_integer():
        return int(value)
    raise InputError(f"{key} must be {' or '.join(_WORDS[each] for each in options)}, not {shown(value)}")


@contextmanager
def within(section: str) -> Iterator[None]:
    """Name the section whose values were refused."""
    try:
        yield
    except (ValueError, TypeError, OverflowError) as error:
        if in_users_code(error):
            raise
        cause = error if isinstance(error, InputError) else f"a value has the wrong type or shape ({error})"
        raise InputError(f"in [{section}], {cause}") from error


def checked(section: str, given: Mapping[str, Any], keys: Keys, own: bool = False, where: str = "") -> dict[str, Any]:
    """Return the keys ``given`` in a section, if each is known and of its type, and none is missing.

    In torchgal's signatures ``Any`` stands for numbers, or for text too if the default is text. In a user's ``own``,
    only plain annotations are held to.
    """
    prefix, where = (f"{section}.", f"[{section}]") if section else ("", where or "the config")
    for name in given:
        if name not in keys:
            raise InputError(f"in {where}, {unknown('key', name, keys)}")
    if missing := [name for name, each in keys.items() if each.default is each.empty and name not in given]:
        raise InputError(f"{where} lacks {', '.join(missing)}; add it, or use --set {prefix}{missing[0]}=VALUE")
    typed = {name: _typed(prefix + name, value, keys[name], own) for name, value in given.items()}
    for name in _SIZES:
        if not own and (typed.get(name) or 0) > _LARGEST_SIZE:
            raise InputError(f"{prefix}{name} is {typed[name]:.6g}, and the limit is {_LARGEST_SIZE:,}")
    return typed
