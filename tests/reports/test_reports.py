"""The five files, stored results and baselines."""

import base64
import csv
import os
import re
import shutil
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import pytest
from markdown_it import MarkdownIt
from playwright.sync_api import sync_playwright

import queuecheck as qc
from queuecheck.reports.folder import FILES
from tests.support.commands import DATA, MM1, claiming, run, write
from tests.support.models import mmc

STORED = DATA / "release-0.1" / "results.json"
HOSTILE = '=1+1 <img src=x onerror="alert(1)"> ../../up $\\bad{$ [a](b) | *c* [red] \x1b[31m \u4e2d'


@pytest.fixture(scope="module")
def hostile(tmp_path_factory):
    """The folder of a failing sweep whose name and source are full of markup."""
    folder = tmp_path_factory.mktemp("hostile") / "deep" / "out"
    claims = [qc.Claim(f"interdeparture.lag({k})", 0.3, HOSTILE) for k in (1, 2)] + [qc.Claim("wait.mean", 9, HOSTILE)]
    qc.validate([qc.Scenario(mmc(1, x), HOSTILE, claims, {"x": x}) for x in (0.3, 0.5)], margin=0.3, out=folder)
    return folder


def test_names_stay_text_and_never_become_paths(hostile):
    assert sorted(path.name for path in hostile.parent.parent.rglob("*")) == sorted([*FILES, "deep", "out"])
    shown = HOSTILE.replace("\x1b", "\\x1b")
    markdown = MarkdownIt().enable("table").render((hostile / "summary.md").read_text(encoding="utf-8"))
    page = ElementTree.fromstring(f"<div>{markdown}</div>")
    assert not {"img", "a", "em"} & {element.tag for element in page.iter()}
    assert page.find(".//td").text == f"{shown} (x=0.3)"
    junit = ElementTree.parse(hostile / "junit.xml").getroot()
    assert (junit[0].get("name"), junit.get("failures")) == (f"{shown} (x=0.3)", "6")
    rows = list(csv.DictReader((hostile / "checks.csv").read_text(encoding="utf-8").splitlines()))
    assert rows[-1]["scenario"] == rows[-1]["source"] == "'" + shown
    html = (hostile / "report.html").read_text(encoding="utf-8")
    figures = [ElementTree.fromstring(base64.b64decode(one)) for one in re.findall(r'base64,([^"]+)', html)]
    assert "<img src=x" not in html and any("=1+1 <img src=x" in "".join(one.itertext()) for one in figures)
    terminal = run("report", hostile / "results.json", "--out", "again").stdout
    assert shown in terminal and "\x1b" not in terminal


def many(report, count):
    first = report.scenarios[0]
    passing = replace(first, checks=tuple(check for check in first.checks if check.verdict == "pass"))
    return replace(
        report, scenarios=(*(replace(passing, name=f"queue {i}") for i in range(count - 2)), *report.scenarios)
    )


def test_the_page_in_a_browser(hostile):
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if not browser and not os.environ.get("QUEUECHECK_REQUIRE_BROWSER"):
        pytest.skip("needs Chromium or Chrome on the PATH")
    assert (
        run("report", write(many(qc.load_results(hostile / "results.json"), 8).to_json(), "results.json")).exit_code
        == 0
    )
    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=browser)
        for width in (1280, 375):
            page, surprises = chromium.new_page(viewport={"width": width, "height": 800}), []
            page.on("pageerror", lambda one, into=surprises: into.append(one))
            page.on("dialog", lambda one, into=surprises: into.append(one))
            page.on("request", lambda one, into=surprises: one.url.startswith(("file:", "data:")) or into.append(one))
            page.goto(Path("report.html").absolute().as_uri())
            assert page.inner_text("h1") == "queuecheck: FAIL"
            assert page.locator(".problem li").first.bounding_box()["y"] < 800
            page.locator(".problem a").first.click()
            page.locator("#s6 img").first.wait_for()
            assert page.locator("#s6 img").first.evaluate("image => image.decode().then(() => image.naturalWidth)") > 0
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            page.fill("#filter", "queue 3")
            assert page.locator(".scenario:visible").count() == 1
            assert surprises == []


def test_results_of_format_1_redraw():
    assert run("report", STORED, "--out", "again").exit_code == 0
    assert sorted(path.name for path in Path("again").iterdir()) == sorted(FILES)
    assert "off by +10.00%" in Path("again/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("text", "words"),
    [("{", "not valid JSON"), ("[]", "no format"), ('{"format": 2}', "upgrade"), ('{"format": 1}', "scenarios")],
)
def test_other_files_are_not_taken_for_results(text, words):
    done = run("report", write(text, "results.json"))
    assert done.exit_code == 2 and words in done.stderr and Path("results.json").read_text() == text


def test_a_baseline_shows_every_kind_of_change_and_can_gate():
    path = write(claiming('"wait.mean" = 1.0\n"load" = 0.5'))
    options = "validate", path, "--margin", 0.2
    run(*options, "--out", "old")
    same = run(*options, "--baseline", "old/results.json", "--fail-on", "any")
    assert same.exit_code == 0 and "Nothing changed" in same.stdout

    write(claiming('"wait.mean" = 1.0\n"queue_empty" = 0.64').replace("rate = 0.5", "rate = 0.6"))
    changes = qc.validate(path, margin=0.2, baseline="old/results.json").changes
    assert {(one.kind, one.metric) for one in changes} == {
        ("moved", "wait.mean"),
        ("verdict", "wait.mean"),
        ("vanished", "load"),
        ("appeared", "queue_empty"),
    }
    write(claiming('"load" = 0.5'))
    assert run(*options, "--baseline", "old/results.json", "--fail-on", "moved").exit_code == 0
    assert run(*options, "--baseline", "old/results.json", "--fail-on", "moved,vanished").exit_code == 1
    assert "vanished" in Path("queuecheck-report/junit.xml").read_text()


def test_results_display_in_a_notebook():
    path = write(MM1)
    for result in (qc.solve(path), qc.simulate(path, customers=50_000), qc.validate(path, margin=0.3)):
        assert "<table" in result._repr_html_() and "wait.mean" in result._repr_html_()
        assert len(result.table()) > 10
