"""No command overwrites one of its inputs, or a file that queuecheck did not write."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import queuecheck as qc
from queuecheck.reports.folder import REPORT_FILES
from tests.support.commands import DATA, MM1, run, write

DAY = """time = "continuous"
horizon = 60
service = {{ kind = "exponential", rate = 1 }}
arrivals = {{ kind = "poisson", every = 30, rate = {{ file = "{}", per = 100 }} }}
"""
QUICK = ("--max-customers", 20_000, "--jobs", 1)
SMALL = ("--customers", 20_000, "--jobs", 1, "--metric", "wait.mean")


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def assert_refused(reason, *arguments):
    before = contents()
    done = run(*arguments)
    assert done.exit_code == 2
    assert reason in " ".join(done.stderr.split())
    assert contents() == before


def validate(*arguments):
    assert run("validate", write(MM1), *QUICK, *arguments).exit_code in (0, 3)


@pytest.mark.parametrize("command", ["solve", "simulate"])
@pytest.mark.parametrize("output", ["queue.toml", "plan.csv", "link.csv", "new/../plan.csv"])
def test_a_table_replaces_no_input(command, output):
    Path("link.csv").symlink_to(write("30\n60\n", "plan.csv"))
    assert_refused("replace the input", command, write(DAY.format("plan.csv")), "--csv", output)


@pytest.mark.parametrize("option", ["--csv", "--plot", "--records"])
def test_no_output_replaces_a_foreign_file(option):
    assert_refused("not an output", "simulate", write(MM1), option, write("mine", "a.svg"))


@pytest.mark.parametrize("name", ["a.png", "a.svg", "a.pdf"])
def test_our_plot_is_replaced_and_another_of_matplotlib_is_not(name):
    for _ in range(2):
        assert run("solve", write(MM1), "--metric", "wait.mean", "--plot", name).exit_code == 0
    Figure().savefig(name)
    assert_refused("not an output", "solve", "queue.toml", "--plot", name)


def test_two_outputs_need_two_paths():
    outputs = ("--csv", "a.csv", "--records", Path("a.csv").absolute())
    assert_refused("two outputs", "simulate", write(MM1), *outputs)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_not_replaced():
    os.mkfifo("pipe")
    assert_refused("not an ordinary file", "solve", write(MM1), "--csv", "pipe")


@pytest.mark.parametrize("text", [MM1, DAY.format("plan.csv")])
def test_our_tables_and_empty_files_are_replaced(text):
    write("30\n60\n", "plan.csv")
    outputs = ("--csv", write("", "a.csv"), "--records", "log.csv")
    for _ in range(2):
        assert run("simulate", write(text), *SMALL, *outputs).exit_code == 0
    for _ in range(2):
        assert run("solve", "queue.toml", "--metric", "wait.mean", "--csv", "a.csv").exit_code == 0


@pytest.mark.parametrize("name", REPORT_FILES)
def test_a_report_replaces_no_foreign_file(name):
    write("mine", f"out/{name}")
    assert_refused("not an output", "validate", write(MM1), "--out", "out")
    assert_refused("not an output", "report", DATA / "release-0.2/results.json", "--out", "out")
    with pytest.raises(qc.InvalidInputError, match="not an output"):
        qc.validate("queue.toml", out="out")


def test_a_report_replaces_no_input():
    write("metric,value\nwait.mean,1\n", "checks.csv")
    assert_refused("the input", "validate", write(MM1), "--claims", "checks.csv", "--out", ".")
    write("30\n60\n", "checks.csv")
    assert_refused("the input", "validate", write(DAY.format("checks.csv")), "--out", ".")


def test_our_own_file_is_kept_if_it_is_an_input():
    run("simulate", write(MM1), *SMALL, "--records", "checks.csv")
    assert_refused("the input", "validate", "queue.toml", "--trace", "checks.csv", "--out", ".")


def test_the_report_of_an_error_leaves_a_foreign_file():
    validate("--out", "out")
    results = Path("out/results.json").read_bytes()
    write("mine", "out/summary.md")
    for file in ("queue.toml", "missing.toml"):
        assert run("validate", file, "--out", "out").exit_code == 2
        assert Path("out/summary.md").read_text() == "mine"
        assert Path("out/results.json").read_bytes() == results
        assert "<title>queuecheck: error" in Path("out/report.html").read_text(encoding="utf-8")


def test_a_file_that_appears_during_the_run_is_kept():
    def progress(line, done):
        write("mine", "out/summary.md")

    with pytest.raises(qc.InvalidInputError, match="not an output"):
        qc.validate(write(MM1), max_customers=20_000, jobs=1, out="out", progress=progress)
    assert Path("out/summary.md").read_text() == "mine"


@pytest.mark.parametrize("release", ["0.1", "0.2"])
def test_an_earlier_report_is_redrawn_compared_with_and_replaced(release):
    stored = json.loads((DATA / f"release-{release}/results.json").read_text())
    results = write(json.dumps(stored, indent=2), "out/results.json")
    for _ in range(2):
        assert run("report", results).exit_code == 0
    for _ in range(2):
        validate("--baseline", results, "--out", "out")


def test_a_fit_replaces_only_its_own_files():
    gaps = np.random.default_rng(0).exponential(size=300)
    log = write("interarrival\n" + "\n".join(map(str, gaps)), "log.csv")
    write("<html>mine</html>", "index.html")
    assert_refused("index.html: it exists", "fit", log, "--out", "index.toml")
    assert_refused("queue.toml: it exists", "fit", log, "--out", write(MM1))
    Path("link.html").symlink_to(log)
    assert_refused("the input", "fit", log, "--out", "link.toml")
    for _ in range(2):
        assert run("fit", log, "--out", "fitted.toml").exit_code == 0
