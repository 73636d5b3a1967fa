"""What each release made public keeps working, and what it stored still opens. It wrote the files used here."""

import json
import shutil
from dataclasses import asdict, replace

import pytest

import queuecheck as qc
from tests.support.commands import DATA, run
from tests.support.surface import surface

RELEASES = [DATA / "release-0.1", DATA / "release-0.2"]
for_each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)


def stored(release, name):
    return json.loads((release / name).read_text())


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


@pytest.mark.parametrize(
    ("name", "released"),
    [
        pytest.param(name, released, id=f"{release.name} {name}")
        for release in RELEASES
        for name, released in stored(release, "surface.json").items()
    ],
)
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


@for_each_release
def test_its_scenario_files_mean_the_same(release):
    loaded = qc.load(release / "scenarios")
    found = {s.label: {"queue": s.queue.to_dict(), "claims": [asdict(claim) for claim in s.claims]} for s in loaded}
    assert holds(found, stored(release, "models.json"))


@for_each_release
@pytest.mark.parametrize("name", ["results.json", "baseline.json"])
def test_its_results_open_whole_and_redraw(release, name):
    assert holds(json.loads(qc.load_results(release / name).to_json()), stored(release, name))
    assert run("report", release / name, "--out", "again").exit_code == 0


@for_each_release
def test_its_baseline_still_passes_every_gate(release):
    shutil.copytree(release / "scenarios", "scenarios")
    margin = stored(release, "baseline.json")["settings"]["margin"]
    report = qc.validate("scenarios", margin=margin, baseline=release / "baseline.json", fail_on="any", jobs=1)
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
