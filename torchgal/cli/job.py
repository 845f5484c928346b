"""From a config to a job: a problem, its basis, its scenarios, and the options of training and evaluation."""

import inspect
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path
from typing import Any

import torchgal as tg
from torchgal.cli.config import Config, find_config, override, parse_settings, read_config
from torchgal.cli.keys import Keys, checked, keys_of, within
from torchgal.cli.objective import build_risk, risk_keys
from torchgal.cli.own import find_problem
from torchgal.cli.sources import Sources, check_process, process_keys
from torchgal.errors import InputError, check_choice, check_count
from torchgal.estimation import sampling_options
from torchgal.scenarios import Precision, check_source
from torchgal.training.settings import training_settings

SHARED = ("seed", "dtype", "device")
"""The top-level keys, which go to both training and evaluation."""
_GROWTH = ("grow", "rounds", "gap", "effort")
"""The options of training that a config puts under ``[basis]``."""


@dataclass(frozen=True)
class _Top:
    """The top level of a config."""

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
class OptimumOptions:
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
    optimum: OptimumOptions
    home: Path | None
    brings_source: bool

    def train(self, **options: Any) -> tg.Policy:
        unseen = self.sources.evaluation
        evaluation = self.evaluation | ({"scenarios": max(len(unseen), 2)} if isinstance(unseen, tg.Scenarios) else {})
        options = self.training | {"evaluation": evaluation} | options
        return tg.train(self.problem, self.basis, self.sources.training, **options)

    def evaluate(self, policy: tg.Policy) -> tg.Result:
        """Evaluate a policy, and bound the optimum if the config asks for that."""
        source, asked = self.sources.evaluation, self.optimum
        result = tg.evaluate(policy, source, **self.evaluation)
        if asked.optimum == "none":
            return result
        options = {"branching": asked.branching, "trees": asked.trees, "seed": self.evaluation["seed"]}
        precision = self.evaluation.get("precision")
        return result.with_optimum(
            tg.bound_optimum(self.problem, source, asked.optimum, precision=precision, policy=policy, **options)
        )

    def evaluated_as(self, config: Config) -> "Job":
        """Return the job with the section ``[evaluation]`` of another config."""
        config = self.config | {"evaluation": config.get("evaluation", {})}
        evaluation, optimum = _evaluation(_Top(**checked("", config, keys_of(_Top))))
        fixed = self.sources.pilot is not None
        if fixed and "precision" in evaluation:
            raise InputError("evaluation.precision needs a process to draw from; a file's scenarios are all used")
        if optimum.optimum != "none":
            _bounds().check_method(self.problem, self.sources.evaluation, optimum.optimum, optimum.branching)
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
        return risk_keys(new)
    keys, from_files = process_keys(new), ("file", "history")
    if (old in from_files) != (new in from_files):
        return [key for key in keys if key in ("steps", "steps_per_year")]
    if "veqc_garch" in (old, new):  # its vol is for a step, and the others' for a year
        return [key for key in keys if key != "vol"]
    return keys


def _bounds() -> Any:
    """Return the package of bounds on the optimum, which is slow to load, and which many runs do without."""
    return import_module("torchgal.optimum")


def _evaluation(top: _Top) -> tuple[dict[str, Any], OptimumOptions]:
    given = checked("evaluation", top.evaluation or {}, keys_of(sampling_options, ["pilot"]) | keys_of(OptimumOptions))
    asked = OptimumOptions(**{key: given.pop(key) for key in keys_of(OptimumOptions) if key in given})
    options = {key: getattr(top, key) for key in SHARED} | given
    with within("evaluation"):
        sampling_options(**options)
        if asked.optimum != "none":
            check_choice("optimum", asked.optimum, ("none", *_bounds().METHOD_CHOICES))
        check_count("trees", asked.trees, least=2)
    return options, asked


def _training(top: _Top) -> dict[str, Any]:
    keys = keys_of(training_settings, without=("source", "evaluation", *SHARED))
    options = checked("basis", top.basis or {}, {key: keys.pop(key) for key in _GROWTH})
    return options | checked("training", top.training or {}, keys) | {key: getattr(top, key) for key in SHARED}


def _risk_argument(keys: Keys, top: _Top) -> dict[str, Any]:
    """Return the argument ``risk`` of a problem's function, or nothing where the function's own default applies."""
    if "risk" not in keys:
        if top.objective is not None:
            raise InputError(f'"{top.problem}" takes no argument called risk, so [objective] has no effect; remove it')
        return {}
    if top.objective is not None:
        return {"risk": build_risk(top.objective)}
    return {"risk": tg.Mean()} if keys["risk"].default is inspect.Parameter.empty else {}


def _source_argument(keys: Keys, top: _Top) -> str | None:
    """Return the name under which a problem's function takes the scenarios: ``source``, or its first free argument."""
    if "source" in keys:
        if top.process is None and keys["source"].default is inspect.Parameter.empty:
            raise InputError(f'"{top.problem}" needs scenarios; add a section [process]')
        return "source"
    if top.process is None:
        return None
    for name, each in keys.items():
        if each.kind is not each.KEYWORD_ONLY and name not in ("risk", *(top.terms or {})):
            return name
    raise InputError(f'"{top.problem}" takes no source of scenarios, so [process] has no effect; remove it')


def _caller(function: Callable[..., Any], top: _Top) -> Callable[[tg.Source | None], Any]:
    """Check what the config gives a problem's function, and return what calls it on a source."""
    keys, terms = keys_of(function), dict(top.terms or {})
    arguments, source_name = _risk_argument(keys, top), _source_argument(keys, top)
    if any(each.kind is each.VAR_KEYWORD for each in inspect.signature(function).parameters.values()):
        arguments |= {name: terms.pop(name) for name in list(terms) if name not in (*keys, "risk")}
    term_keys = {name: each for name, each in keys.items() if name not in ("risk", source_name)}
    arguments |= checked("terms", terms, term_keys, own=":" in top.problem)

    def call(source: tg.Source | None) -> Any:
        if source is None or source_name is None:
            return function(**arguments)
        return function(**arguments, **{source_name: source})

    return call


def build_sources(config: Config, priced: bool) -> Sources:
    """Return the scenarios of a config's ``[process]`` alone."""
    make = check_process(config["process"])
    with within("process"):
        return make(int(config.get("seed", 0)), priced)


def build(config: Config, folders: Sequence[Path] = ()) -> Job:
    """Check the whole of a config, and return its job. A user's own module is looked for in ``folders`` first."""
    top = _Top(**checked("", config, keys_of(_Top)))
    Precision.of(top.dtype, top.device)
    check_count("seed", top.seed, least=0)
    training = _training(top)
    _evaluation(top)  # bad keys are refused before any file is read
    function, home = find_problem(top.problem, folders)
    call = _caller(function, top)
    sources = None if top.process is None else build_sources(config, priced=":" not in top.problem)
    with within("terms"):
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
    with within("basis" if training.get("grow") not in (None, True, False, "search", "learn") else "training"):
        training_settings(sources.training, **training)
    return Job(config, made[0], made[1], sources, training, {}, OptimumOptions(), home, brings).evaluated_as(config)
