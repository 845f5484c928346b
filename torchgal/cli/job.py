"""From a config to a job: a problem, its basis, its scenarios, and the options of training and evaluation."""

import inspect
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torchgal as tg
from torchgal.cli.config import Config, find_config, override, parse_settings, read_config
from torchgal.cli.keys import Keys, checked, keys_of
from torchgal.cli.own import find_problem
from torchgal.cli.sources import Sources, check_process, process_keys
from torchgal.cli.terminal import in_users_code
from torchgal.errors import InputError, check_choice, check_count
from torchgal.evaluation.evaluator import sampling_wish
from torchgal.optimum import METHOD_CHOICES, check_method
from torchgal.scenarios import Precision, check_source
from torchgal.training.settings import training_settings

SHARED = ("seed", "dtype", "device")
_GROWTH = ("grow", "rounds")
_RISKS = {
    "mean": "Mean",
    "exponential": "Exponential",
    "entropic": "Entropic",
    "power": "Power",
    "cvar": "CVaR",
    "mean_cvar": "CVaR",
}


@dataclass(frozen=True)
class _Top:
    problem: str
    seed: int = 0
    dtype: str = "float64"
    device: str = "cpu"
    process: dict | None = None
    terms: dict | None = None
    objective: dict | None = None
    basis: dict | None = None
    training: dict | None = None
    evaluation: dict | None = None


@dataclass(frozen=True)
class OptimumWish:
    """The keys of ``[evaluation]`` that ask for a bound on the optimum."""

    optimum: str = "none"
    branching: list | None = None
    trees: int = 1000


@dataclass(frozen=True)
class Job:
    """All that a config says. ``training`` holds the options of ``train``, and ``evaluation`` those of ``evaluate``.

    ``home`` is the folder of a user's own module, and ``brings_source`` says whether its function made the scenarios.
    """

    config: Config
    problem: tg.Problem
    basis: Any
    sources: Sources
    training: dict[str, Any]
    evaluation: dict[str, Any]
    optimum: OptimumWish
    home: Path | None
    brings_source: bool

    def train(self, **options: Any) -> tg.Policy:
        return tg.train(self.problem, self.basis, self.sources.training, **self.training | options)

    def evaluate(self, policy: tg.Policy) -> tg.Result:
        """Evaluate a policy, and bound the optimum if the config asks for that."""
        source, wish = self.sources.evaluation, self.optimum
        result = tg.evaluate(policy, source, **self.evaluation)
        if wish.optimum == "none":
            return result
        options = {"branching": wish.branching, "trees": wish.trees, "seed": self.evaluation["seed"]}
        return result.with_optimum(tg.bound_optimum(self.problem, source, wish.optimum, **options))

    def evaluated_as(self, config: Config) -> "Job":
        """Return the job with the section ``[evaluation]`` of another config."""
        config = self.config | {"evaluation": config.get("evaluation", {})}
        evaluation, optimum = _evaluation(_Top(**checked("", config, keys_of(_Top))))
        fixed = self.sources.pilot is not None
        if fixed and "precision" in evaluation:
            raise InputError("evaluation.precision needs a process to draw from; a file's scenarios are all used")
        if optimum.optimum != "none":
            check_method(self.problem, self.sources.evaluation, optimum.optimum, optimum.branching)
        evaluation |= {"pilot": self.sources.pilot} if fixed else {}
        return replace(self, config=config, evaluation=evaluation, optimum=optimum)


def prepare(config: str | os.PathLike[str], settings: Iterable[str] | Mapping[str, Any] = ()) -> Job:
    """Return the job of a bundled config or a file. ``settings`` are texts "KEY=VALUE", or map dotted keys to values.

    >>> job = prepare("swing", {"process.vol": 0.2})
    >>> len(job.basis), job.training["scenarios"]
    (108, 5000)
    """
    path = find_config(config)
    return build(changed(read_config(path), parse_settings(settings)), [path.parent, Path.cwd()])


def changed(config: Config, settings: Mapping[str, Any]) -> Config:
    """Return ``config`` with dotted ``settings``."""
    return override(config, settings, _carried)


def _carried(section: str, old: Any, new: Any) -> Iterable[str]:
    """Return the keys that mean the same under a section's new kind as under its old one."""
    if section == "objective":
        return _risk_keys(new)
    keys, read = process_keys(new), ("file", "history")
    if (old in read) != (new in read):
        return [key for key in keys if key in ("steps", "steps_per_year")]
    return [key for key in keys if key != "vol" or "veqc_garch" not in (old, new)]


@contextmanager
def _within(section: str) -> Iterator[None]:
    """Name the section whose values were refused."""
    try:
        yield
    except (ValueError, TypeError, OverflowError) as error:
        if in_users_code(error):
            raise
        cause = error if isinstance(error, InputError) else f"a value has the wrong type or shape ({error})"
        raise InputError(f"in [{section}], {cause}") from error


def _risk_keys(kind: Any) -> Keys:
    check_choice("objective.kind", kind, _RISKS)
    keys = keys_of(getattr(tg, _RISKS[kind]), without=("money", "weight") if kind == "cvar" else ("money",))
    if kind == "mean_cvar":
        keys["weight"] = keys["weight"].replace(default=inspect.Parameter.empty)
    return keys


def _risk(section: dict[str, Any]) -> tg.Risk:
    given = dict(section)
    if "kind" not in given:
        raise InputError(f"[objective] lacks kind, which is one of: {', '.join(_RISKS)}")
    kind = given.pop("kind")
    given = checked("objective", given, _risk_keys(kind))
    with _within("objective"):
        return getattr(tg, _RISKS[kind])(**given)


def _evaluation(top: _Top) -> tuple[dict[str, Any], OptimumWish]:
    given = checked("evaluation", top.evaluation or {}, keys_of(sampling_wish, ["pilot"]) | keys_of(OptimumWish))
    wish = OptimumWish(**{key: given.pop(key) for key in keys_of(OptimumWish) if key in given})
    options = {key: getattr(top, key) for key in SHARED} | given
    with _within("evaluation"):
        sampling_wish(**options)
        check_choice("optimum", wish.optimum, ("none", *METHOD_CHOICES))
        check_count("trees", wish.trees, least=2)
    return options, wish


def _training(top: _Top) -> dict[str, Any]:
    keys = keys_of(training_settings, without=("source", *SHARED))
    options = checked("basis", top.basis or {}, {key: keys.pop(key) for key in _GROWTH})
    return options | checked("training", top.training or {}, keys) | {key: getattr(top, key) for key in SHARED}


def _caller(function: Callable[..., Any], top: _Top) -> Callable[[tg.Source | None], Any]:
    """Check what the config gives a problem's function, and return what calls it on a source."""
    keys, terms, own = keys_of(function), dict(top.terms or {}), ":" in top.problem
    risk, arguments = keys.pop("risk", None), dict[str, Any]()
    if top.objective is not None and risk is None:
        raise InputError(f'"{top.problem}" takes no argument called risk, so [objective] has no effect; remove it')
    if risk is not None and (top.objective is not None or risk.default is risk.empty):
        arguments["risk"] = _risk(top.objective if top.objective is not None else {"kind": "mean"})
    positional = [name for name, each in keys.items() if each.kind is not each.KEYWORD_ONLY and name not in terms]
    slot = "source" if "source" in keys else positional[0] if positional and top.process is not None else None
    if slot is None and top.process is not None:
        raise InputError(f'"{top.problem}" takes no source of scenarios, so [process] has no effect; remove it')
    if slot is not None and keys.pop(slot).default is inspect.Parameter.empty and top.process is None:
        raise InputError(f'"{top.problem}" needs scenarios; add a section [process]')
    if any(each.kind is each.VAR_KEYWORD for each in inspect.signature(function).parameters.values()):
        arguments |= {name: terms.pop(name) for name in list(terms) if name not in (*keys, "risk", slot)}
    arguments |= checked("terms", terms, keys, own)
    return lambda source: function(**arguments, **({slot: source} if slot and source is not None else {}))


def build_sources(config: Config, priced: bool) -> Sources:
    """Return the scenarios of a config's ``[process]`` alone."""
    make = check_process(config["process"])
    with _within("process"):
        return make(int(config.get("seed", 0)), priced)


def build(config: Config, folders: Sequence[Path] = ()) -> Job:
    """Check the whole of a config, and return its job. A user's own module is looked for in ``folders`` first."""
    top = _Top(**checked("", config, keys_of(_Top)))
    Precision.of(top.dtype, top.device)
    check_count("seed", top.seed, least=0)
    training, _ = _training(top), _evaluation(top)
    function, home = find_problem(top.problem, folders)
    call = _caller(function, top)
    sources = None if top.process is None else build_sources(config, priced=":" not in top.problem)
    with _within("terms"):
        made = call(None if sources is None else sources.training)
    if not isinstance(made, tuple | list) or len(made) not in (2, 3) or not isinstance(made[0], tg.Problem):
        raise InputError(f'"{top.problem}" must return (problem, basis) or (problem, basis, source), not {made!r:.80}')
    brings = len(made) == 3 and (sources is None or made[2] is not sources.training)
    if brings and sources is not None and sources.pilot is not None:
        raise InputError(f'"{top.problem}" returns scenarios of its own, so it cannot also take a file in [process]')
    if brings:
        sources = Sources.of(check_source(made[2]), top.seed)
    if sources is None:
        raise InputError(f'add a section [process], or let "{top.problem}" return (problem, basis, source)')
    with _within("basis" if training.get("grow") not in (None, True, False, "search", "learn") else "training"):
        training_settings(sources.training, **training)
    return Job(config, made[0], made[1], sources, training, {}, OptimumWish(), home, brings).evaluated_as(config)
