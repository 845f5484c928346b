import json
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchgal as tg
from torchgal.cli.config import bundled, find_config, parse_settings, read_config
from torchgal.cli.job import build, prepare
from torchgal.cli.sources import KINDS, process_keys

PUT = find_config("put").read_text()


@pytest.mark.parametrize("name", bundled())
def test_bundled_configs_build(name):
    job = prepare(name)
    sizes = {"hedging": 18, "swing": 108, "portfolio": 20, "consumption": 106}
    assert len(job.basis) == sizes.get(name, len(job.basis)) > 0
    if name in sizes:
        assert (job.training["sampling"], job.training["scenarios"]) == ("sobol", 5000)
        assert (job.evaluation["sampling"], job.evaluation["scenarios"]) == ("plain", 50000)


@pytest.mark.parametrize(
    ("setting", "told"),
    [
        ("proces.vol=0.3", 'did you mean "process"'),
        ("process.vols=0.3", 'did you mean "vol"'),
        ("terms.strik=1", 'did you mean "strike"'),
        ("evaluation.precison=1", 'did you mean "precision"'),
        ("training.grow=true", "in [training], unknown key"),
        ("process.kind=gmb", 'did you mean "gbm"'),
        ("objective.kind=cvar", "lacks tail"),
        ("problem=swong", 'did you mean "swing"'),
        ("process.vol=high", "process.vol must be a number"),
        ("process.vol=true", "process.vol must be a number"),
        ("process.vol=0,3", "process.vol must be a number"),
        ("process.vol=-1", "in [process], vol must be at least 0"),
        ("process.vol=nan", "must be finite"),
        ("process.vol=[1,", "not valid TOML"),
        ("process.steps=2.5", "whole number"),
        ("process.steps=100001", "the limit is 100,000"),
        ("process.vol.x=1", "is a value, not a section"),
        ("process=3", "process must be a table"),
        ("terms.strike=", "lacks strike"),
        ("terms.max_rate=[[1],[1,2]]", "in [terms]"),
        ("terms.min_total=99", "cannot be met"),
        ("seed=-1", "at least 0"),
        ("seed", "KEY=VALUE"),
        ("dtype=float16", "float32"),
        ("device=abacus", "cannot be used"),
        ("basis.grow=yes", "in [basis], grow must be"),
        ("training.sampling=sobel", 'did you mean "sobol"'),
        ("evaluation.sampling=sobol", "auto, plain"),
        ("evaluation.scenarios=1", "at least 2"),
        ("evaluation.optimum=tree", 'did you mean "trees"'),
    ],
)
def test_bad_keys_are_refused_before_anything_is_written(cli, setting, told):
    assert told in cli.refuses("run", "swing", "--out", "run", "--set", setting)
    assert not Path("run").exists()


def test_a_bound_on_the_optimum_is_checked_before_training(cli):
    wrong = ["--set", "evaluation.optimum=trees", "--set", "evaluation.branching=[2,2]"]
    assert "branch" in cli.refuses("run", "swing", "--out", "run", *wrong)
    assert not Path("run").exists()


@pytest.mark.parametrize(
    ("words", "told"),
    [
        (["ru"], 'did you mean "run"'),
        (["run", "swing"], "--out"),
        (["run", "swing", "--out", "x", "--resum"], "--resum"),
        (["run", "hedgin", "--out", "x"], 'did you mean "hedging"'),
        (["run", "swing.toml", "--out", "x"], 'write "swing"'),
        (["run", "prices.csv", "--out", "x"], "is data, not a config"),
        (["run", ".", "--out", "x"], "is a folder"),
        (["evaluate", "."], "not a run folder"),
        (["inspect", "none.csv"], "no such file"),
    ],
)
def test_bad_command_lines(cli, words, told):
    assert told in cli.refuses(*words)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("end", ["\r\n", "\r"])
def test_encodings_and_line_ends(write, encoding, end):
    path = write("put.toml", f"# Café\n{PUT}".replace("\n", end).encode(encoding))
    assert read_config(path) == read_config(find_config("put"))


@pytest.mark.parametrize(
    ("line", "told"),
    [
        ("name = “put”", "curly quotes"),
        ("vol = 0,2", "like 0.25"),
        ("vol = 20%", "0.2 for 20%"),
        ("vol = −0.2", "plain minus"),
        ("vol =\u00a00.2", "non-breaking"),
        ("kind = gbm", "in quotes"),
        ("grow = True", "lower case"),
        ('file = "C:\\Users\\x.csv"', "single quotes"),
    ],
)
def test_toml_errors_name_the_line_and_the_fix(cli, write, line, told):
    message = cli.refuses("run", write("a.toml", f"seed = 0\n\n{line}\n[terms]\n"), "--out", "run")
    assert "a.toml, line 3" in message and told in message


def test_values_of_set():
    texts = ["a=1e5", "b=auto", 'c="1"', "d=[5, 5]", "e=True", "f=.5", "g=", "h=2024-01-31", "i=a=b.csv", "j=2024.csv"]
    assert list(parse_settings(texts).values()) == [
        1e5,
        "auto",
        "1",
        [5, 5],
        True,
        0.5,
        None,
        "2024-01-31",
        "a=b.csv",
        "2024.csv",
    ]


def test_precision_replaces_scenarios():
    options = prepare("swing", ["evaluation.precision=0.01", "training.scenarios=1e3"])
    assert options.evaluation["precision"] == 0.01 and "scenarios" not in options.evaluation
    assert options.training["scenarios"] == 1000
    with pytest.raises(tg.InputError, match="not both"):
        prepare("swing", ["evaluation.precision=0.01", "evaluation.scenarios=100"])


def test_a_new_kind_keeps_only_the_keys_that_mean_the_same():
    job = prepare(
        "swing",
        {"objective.kind": "mean", "process.kind": "mean_reverting", "process.forward": 1.1, "process.reversion": 2},
    )
    assert job.problem.sense == "max" and job.sources.training.vol == 0.3 and "drift" not in job.config["process"]
    assert prepare("swing", ["objective.kind=entropic"]).problem.maximize.risk_aversion == 3
    with pytest.raises(tg.InputError, match="lacks vol"):  # it is yearly in one kind, and for a step in the other
        prepare("swing", ["process.kind=veqc_garch", "process.growth=0.01"])
    with pytest.raises(tg.InputError, match="unknown key"):
        prepare("swing", ["objective.kind=mean", "objective.risk_aversion=2"])


VALUES = st.recursive(
    st.sampled_from([0, 1, -1, 3, 0.5, 1e300, True, "", "x"]),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.just("x"), inner),
    max_leaves=3,
)


@given(st.data())
def test_any_value_of_any_key_builds_or_is_refused(data):
    config = read_config(find_config(data.draw(st.sampled_from(["swing", "consumption", "storage"]))))
    section = data.draw(st.sampled_from([name for name, keys in config.items() if isinstance(keys, dict)]))
    config[section][data.draw(st.sampled_from(list(config[section])))] = data.draw(VALUES)
    try:
        assert json.loads(json.dumps(build(config).config))["problem"] == config["problem"]
    except tg.InputError as error:
        assert str(error)


def test_the_manual_names_every_key():
    from torchgal.cli.keys import keys_of
    from torchgal.files import ReadOptions

    manual = (Path(__file__).parents[2] / "docs" / "command.md").read_text()
    keys = {key for kind in KINDS for key in [kind, *process_keys(kind)]} - set(keys_of(ReadOptions))
    keys |= {
        key for name in tg.problems.__all__ for key in [name, *keys_of(getattr(tg.problems, name), ["source", "risk"])]
    }
    assert [key for key in sorted(keys) if f"`{key}`" not in manual] == []
