import base64
import html
import json
import os
import re
import shutil
import subprocess
from dataclasses import replace
from xml.etree import ElementTree

import matplotlib
import pytest

import torchgal as tg
from torchgal.evaluation import Optimum
from torchgal.evaluation.result import numbers
from torchgal.report import write_report
from torchgal.report.summary import summary

COMMAND = 'torchgal train "a <b>.toml" </pre> & done\x00'

# Added to a copy of the page, in a frame as narrow as a phone. It tells what the browser made of it.
PROBE = """<script>onload = () => {
  const frame = document.querySelector("iframe").contentDocument, all = name => [...frame.querySelectorAll(name)];
  document.body.textContent = JSON.stringify({
    spill: frame.documentElement.scrollWidth - frame.documentElement.clientWidth,
    images: all("img").map(image => image.naturalWidth), headings: all("h2").map(each => each.textContent),
    text: frame.body.innerText});
}</script>"""


def words(markup):
    return html.unescape(re.sub("<[^>]*>", " ", markup))


@pytest.fixture(scope="module")
def page(fund, tmp_path_factory):
    policy, result, source = fund
    stored = tg.Result.from_dict(json.loads(json.dumps(result.to_dict())))
    return write_report(policy, stored, source, tmp_path_factory.mktemp("report") / "report.html", COMMAND)


def test_the_page_stands_alone_and_holds_the_figures(page, fund, names):
    text, result = page.read_text(encoding="utf-8"), fund[1]
    links = re.findall('(?:src|href)="([^"]*)"', text)
    assert "<script" not in text and all(link.startswith("data:image/svg+xml;base64,") for link in links)
    drawn = [" ".join(ElementTree.fromstring(base64.b64decode(link.split(",")[1])).itertext()) for link in links]
    assert names[0] in drawn[0]
    for figure in (result.policy, result.gain, result.baselines[names[0]].gain, result.constraints[names[1]]):
        assert all(number in words(text) for number in numbers(figure))
    assert f"the true figure is at least {numbers(result.policy)[2]}" in text
    assert os.listdir(page.parent) == ["report.html"]


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium")
def test_a_browser_shows_names_as_text_in_a_narrow_window(page, names, tmp_path):
    frame = (
        f'<meta charset="utf-8"><iframe width="360" srcdoc="{html.escape(page.read_text(encoding="utf-8"))}"></iframe>'
    )
    (tmp_path / "probe.html").write_text(frame + PROBE, encoding="utf-8")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update disable-sync"
    flags = [*flags.split(), f"user-data-dir={tmp_path / 'profile'}", *["no-sandbox"] * (os.geteuid() == 0), "dump-dom"]
    command = ["chromium", *(f"--{flag}" for flag in flags), (tmp_path / "probe.html").as_uri()]
    shown = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True).stdout
    seen = json.loads(html.unescape(re.search("<body>(.*)</body>", shown, re.DOTALL)[1]))
    assert seen["spill"] <= 0 and len(seen["images"]) >= 10 and all(seen["images"])
    assert len(seen["headings"]) == 7 and seen["headings"][-1] == "How to reproduce the run"
    assert all(name in seen["text"] for name in [*names, COMMAND[:-1]])


def test_the_verdict_follows_the_result(fund):
    policy, result, _ = fund
    held = {name: replace(each, holds=True) for name, each in result.constraints.items()}
    clean, bound = replace(result, warnings=[], constraints=held, converged=True), result.policy.bound
    failed = {name: replace(each, holds=False) for name, each in held.items()}

    def top(optimum=None, **changes):
        changed = replace(clean, optimum=optimum and Optimum(optimum, 1.0, optimum, True, "dual"), **changes)
        return words("".join(summary(changed, policy.problem.reported, False)))

    assert "there are no warnings" in top() and "optimum was not bounded" in top()
    assert "read the warnings" in top(warnings=["Mind <this>."]) and "Mind <this>." in top(warnings=["Mind <this>."])
    assert "read the checks" in top(converged=False) and "read the checks" in top(constraints=failed)
    doubtful = top(bound * 1.02, policy=replace(result.policy, reliable=False))
    assert "Do not rely" in doubtful and "confidence" not in doubtful and "Do not rely" in top(max_violation=0.1)
    assert "2.00%" in top(bound * 1.02) and "98% confidence" in top(bound * 1.02)
    assert "No gap to the best possible is stated: the policy is not shown to meet" in top(
        bound * 1.02, constraints=failed
    )
    assert "the two bounds cross" in top(bound * 0.9)


def test_an_exact_law_claims_no_confidence_and_leaves_matplotlib_alone(follower, lottery, tmp_path):
    policy = follower(lottery)
    with matplotlib.rc_context({"text.usetex": True, "svg.fonttype": "path"}):
        text = write_report(policy, tg.evaluate(policy, lottery), lottery, tmp_path / "r.html").read_text("utf-8")
        assert matplotlib.rcParams["text.usetex"] and matplotlib.rcParams["svg.fonttype"] == "path"
    assert "Exact figure" in text and "2.6000" in text and "99% confidence" not in text


def test_bad_input_leaves_the_old_page(fund, follower, lottery, tmp_path):
    policy, result, source = fund
    (path := tmp_path / "report.html").write_text("old")
    for arguments, message in [
        ((follower(lottery), result, lottery, path), "another policy"),
        ((policy, result, lottery, path), "trained on 4 dates"),
        ((result, policy, source, path), "in that order"),
        ((policy, result, source, tmp_path), "name of a file"),
        ((policy, result, source, tmp_path / "absent" / "r.html"), "folder that exists"),
    ]:
        with pytest.raises(tg.InputError, match=message):
            write_report(*arguments)
    assert path.read_text() == "old"
