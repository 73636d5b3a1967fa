"""What release 0.1 made public keeps working, and what it stored still opens. It wrote the files used here."""

import json
import shutil
from dataclasses import replace

import pytest

import queuecheck as qc
from tests.support.commands import DATA, run
from tests.support.surface import surface

RELEASE = DATA / "release-0.1"


def stored(name):
    return json.loads((RELEASE / name).read_text())


def holds(new, old):
    """Whether all of the old data is still there. Keys may have been added."""
    if isinstance(old, dict):
        return all(key in new and holds(new[key], value) for key, value in old.items())
    if isinstance(old, list):
        return len(new) == len(old) and all(map(holds, new, old))
    return new == old


@pytest.fixture(scope="module")
def today():
    return surface()


@pytest.mark.parametrize(("name", "released"), stored("surface.json").items(), ids=stored("surface.json"))
def test_every_name_attribute_argument_and_flag_is_still_there(today, name, released):
    assert set(released["attributes"]) <= set(today[name]["attributes"])
    assert set(released["bases"]) <= set(today[name]["bases"])
    for call, before in released["calls"].items():
        now = today[name]["calls"][call]
        by_position = [argument for argument, kind, _ in before if kind == "POSITIONAL_OR_KEYWORD"]
        assert [argument for argument, _, _ in now[: len(by_position)]] == by_position
        kinds, defaults = ({row[0]: row[column] for row in now} for column in (1, 2))
        for argument, kind, default in before:
            assert kinds[argument] == kind and default in ("required", defaults.pop(argument)), argument
        assert "required" not in defaults.values()


def test_its_scenario_files_mean_the_same():
    loaded = qc.load(RELEASE / "scenarios")
    found = {s.label: {"queue": s.queue.to_dict(), "claims": [vars(claim) for claim in s.claims]} for s in loaded}
    assert holds(found, stored("models.json"))


@pytest.mark.parametrize("name", ["results.json", "baseline.json"])
def test_its_results_open_whole_and_redraw(name):
    assert holds(json.loads(qc.load_results(RELEASE / name).to_json()), stored(name))
    assert run("report", RELEASE / name, "--out", "again").exit_code == 0


def test_its_baseline_still_passes_every_gate():
    shutil.copytree(RELEASE / "scenarios", "scenarios")
    report = qc.validate("scenarios", margin=0.1, baseline=RELEASE / "baseline.json", fail_on="any", jobs=1)
    assert report.verdict == "pass"
    assert {change.kind for change in report.changes} <= {"solved"}


@pytest.mark.parametrize(("version", "kind", "verdict"), [("0.0.9", "solved", "pass"), (None, "appeared", "fail")])
def test_a_check_that_only_a_later_release_solves_is_reported_but_fails_no_gate(version, kind, verdict):
    report = qc.validate("m-m-c", margin=0.2)
    (scenario,) = report.scenarios
    fewer = replace(scenario, checks=tuple(check for check in scenario.checks if "lag(4)" not in check.metric))
    earlier = replace(report, scenarios=(fewer,), version=version or report.version)
    compared = qc.validate("m-m-c", margin=0.2, baseline=earlier, fail_on="any")
    assert [(change.kind, change.metric) for change in compared.changes] == [(kind, "interdeparture.lag(4)")]
    assert compared.verdict == verdict
