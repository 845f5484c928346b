"""Find a problem's function: a ready-made one, or a user's own ``module:function``."""

import importlib
import importlib.util
import sys
from collections.abc import Callable, Sequence
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

import torchgal as tg
from torchgal.cli.terminal import user_roots
from torchgal.errors import InputError, unknown


def find_problem(name: str, folders: Sequence[Path]) -> tuple[Callable[..., Any], Path | None]:
    """Return the function, and the first of ``folders`` that holds its module (None if it is installed)."""
    if ":" not in name:
        if name not in tg.problems.__all__:
            raise InputError(f'{unknown("problem", name, tg.problems.__all__)}, or "module:function" for your own')
        return getattr(tg.problems, name), None
    module_name, _, function_name = name.partition(":")
    module_name = module_name.removesuffix(".py")
    if not all(part.isidentifier() for part in [*module_name.split("."), function_name]):
        raise InputError(f'problem must be like "contract:make", for the function make in contract.py, not "{name}"')
    home = _locate(module_name, folders)
    module = importlib.import_module(module_name)
    if not callable(function := getattr(module, function_name, None)):
        own = [key for key, value in vars(module).items() if getattr(value, "__module__", None) == module_name]
        raise InputError(f"in {module.__file__}, {unknown('function', function_name, own)}")
    return function, home


def _forget_namesake(top: str, roots: list[Path]) -> None:
    """Unload an earlier problem's module of the same name. Any other module of that name is refused."""
    if (loaded := sys.modules.get(top)) is None:
        return
    place = Path(getattr(loaded, "__file__", None) or next(iter(getattr(loaded, "__path__", [])), ""))
    if any(map(place.is_relative_to, roots)):
        return
    if not any(map(place.is_relative_to, user_roots)):
        raise InputError(f'Python already has a module "{top}"; give {roots[0]} another name')
    for name in [name for name in sys.modules if name.partition(".")[0] == top]:
        del sys.modules[name]


def _locate(module_name: str, folders: Sequence[Path]) -> Path | None:
    """Make the module importable, as if Python had been started in its folder."""
    importlib.invalidate_caches()
    top, path = module_name.partition(".")[0], Path(*module_name.split("."))
    holds = (
        folder for folder in folders if any((folder / f"{path}{end}").is_file() for end in (".py", "/__init__.py"))
    )
    home = next(holds, None)
    spec = importlib.util.find_spec(top) if home is None else PathFinder.find_spec(top, [str(home)])
    if spec is None:
        where = " or ".join(dict.fromkeys(map(str, folders)))
        raise InputError(f'there is no module "{module_name}": no {path}.py is in {where}, and none is installed')
    roots = [Path(each) for each in spec.submodule_search_locations or [spec.origin or top]]
    if home is not None:
        _forget_namesake(top, roots)
        sys.path[:] = [str(home), *(entry for entry in sys.path if entry != str(home))]
    if top != "torchgal":
        user_roots.update(roots)
    if home is None and importlib.util.find_spec(module_name) is None:
        raise InputError(f'the package "{top}" has no module "{module_name}"')
    return home
