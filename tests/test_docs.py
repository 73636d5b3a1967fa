"""The manual's examples run, its links lead somewhere, and its reference leaves nothing out."""

import doctest
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import typer
import yaml

import queuecheck as qc
from queuecheck.analytic import diagnostics, equations
from queuecheck.cli import app
from queuecheck.reading import model_tables
from queuecheck.reading.logs.vocabulary import ROLES
from tests.support import parts
from tests.support.commands import ROOT, claiming, run, write

DOCS = ROOT / "docs"
PAGES = sorted([*ROOT.glob("*.md"), *DOCS.rglob("*.md")])
BLOCK = re.compile(r"(?:`([\w.]+)`:\n\n)?```(\w+)\n(.*?)```", re.DOTALL)


def text(page):
    return page.read_text(encoding="utf-8")


def shape(line, is_simulated):
    """Counts and exact values must be right. Simulated numbers may change with NumPy's version, and pinning them would
    validate nothing. A number in scientific notation is a residual, or a simulated one.
    """
    line = re.sub(r"\d[\d.]*e[-+]\d+", "0", " ".join(line.split()))
    return re.sub(r"\d+[.,]\d[\d,.]*|\d+(?=%| replications)", "0", line) if is_simulated else line


def run_session(block):
    for command, *shown in (part.splitlines() for part in block.split("$ ")[1:]):
        program, *arguments = shlex.split(command, comments=True)
        if program == "queuecheck":
            result = run(*arguments)
            status, output = result.exit_code, result.output
        else:
            done = subprocess.run([sys.executable, "-m", program, *arguments], capture_output=True, text=True)
            status, output = done.returncode, done.stdout
        assert status == int(command.partition("# exits ")[2] or 0), output
        is_simulated = arguments[0] != "solve"
        printed = {shape(line, is_simulated) for line in output.splitlines()}
        assert [line for line in shown if shape(line, is_simulated) not in printed] == [], output


@pytest.mark.parametrize(
    "page", [one for one in PAGES if re.search("```(console|pycon)", text(one))], ids=lambda p: p.stem
)
def test_the_examples_run(page):
    names = {}
    for file, language, block in BLOCK.findall(text(page)):
        if language == "console":
            run_session(block)
        elif language == "pycon":
            test = doctest.DocTestParser().get_doctest(block, names, page.name, None, None)
            assert doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(test, clear_globs=False).failed == 0
            names = test.globs
        elif language != "sh":
            assert file, f"a {language} block that no example can use"
            write(block, file)


def test_the_links_lead_somewhere():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", BLOCK.sub("", text(page))):
            target = page.parent / path if path else page
            assert target.exists(), (page, path)
            if anchor:
                assert anchor in [one.lower().replace(" ", "-") for one in re.findall("(?m)^#+ (.*)", text(target))]
    assert [
        page for page in DOCS.rglob("*.md") if page.relative_to(ROOT).as_posix() not in text(ROOT / "README.md")
    ] == []


def test_the_reference_is_complete():
    commands = typer.main.get_command(app).commands.values()
    options = [name for command in commands for one in command.params for name in one.opts if name.startswith("--")]
    stored = [*qc.Report.__dataclass_fields__, *qc.ScenarioResult.__dataclass_fields__, *qc.Check.__dataclass_fields__]
    for page, names in {
        "reference/api.md": [*qc.__all__, *equations.__all__, *equations.METHODS, *diagnostics.__all__],
        "reference/commands.md": options,
        "reference/scenarios.md": [*model_tables.ARRIVALS, *model_tables.SERVICES],
        "reference/results.md": stored,
    }.items():
        assert [name for name in names if not re.search(rf"`{name}\b", text(DOCS / page))] == []
    assert all(", ".join(names) in text(DOCS / "reference/logs.md") for names in ROLES.values())


def test_the_table_of_queues_is_what_the_solvers_give():
    rows = [line.split(" | ") for line in text(DOCS / "reference/queues.md").splitlines()]
    for scenario in (*qc.load("default"), *qc.load("stations")):
        for _, _, method, *columns in [row for row in rows if f"`{scenario.name}`" in "".join(row[1:2])]:
            solution = qc.solve(scenario)
            assert method == f"`{solution.method}`"
            known = [name in solution for name in ("in_system.pmf(1)", "sojourn.sf(1)", "interdeparture.lag(1)")]
            assert [column.startswith("yes") for column in columns] == known, scenario.name
        assert f"`{scenario.name}`" in text(DOCS / "reference/queues.md")


def test_the_tables_of_features_are_those_of_the_lists():
    page = text(DOCS / "reference/features.md")
    assert f"\n\n{parts.table_of_solvers()}\n\n" in page
    assert f"\n\n{parts.table_of_the_rest()}\n\n" in page


def test_the_github_workflow_posts_the_files_of_a_failing_run():
    steps = {
        one.get("name"): one
        for one in yaml.safe_load(text(DOCS / "guides/queuecheck.yml"))["jobs"]["validate"]["steps"]
    }
    write(claiming('"wait.mean" = 1.5'), "scenarios/mine.toml")
    assert run(*shlex.split(steps["Validate"]["run"])[1:]).exit_code == 1
    subprocess.run(
        steps["Post the summary"]["run"], shell=True, env=os.environ | {"GITHUB_STEP_SUMMARY": "posted"}, check=True
    )
    assert "queuecheck: FAIL" in text(Path("posted"))
    assert "<failure" in text(Path(steps["Post the checks"]["with"]["report_paths"]))


def test_the_github_workflow_needs_neither_node_20_nor_what_a_fork_is_denied():
    source = text(DOCS / "guides/queuecheck.yml")
    workflow = yaml.safe_load(source)
    assert workflow["permissions"] == {"contents": "read"} and not re.search(r"\b(vars|secrets)\.", source)
    steps = {step["uses"].partition("@")[0]: step for step in workflow["jobs"]["validate"]["steps"] if "uses" in step}
    first_on_node_24 = {"checkout": 5, "setup-python": 6, "upload-artifact": 6, "action-junit-report": 6}
    for action, step in steps.items():
        assert int(step["uses"].partition("@v")[2]) >= first_on_node_24[action.partition("/")[2]]
    assert steps["mikepenz/action-junit-report"]["with"]["annotate_only"]
