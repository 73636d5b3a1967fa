"""report.html: one page that needs no other file."""

import base64
import itertools
from functools import partial
from typing import NamedTuple

import jinja2

from queuecheck.reports import figures, wording
from queuecheck.reports.model_figures import model_drawings
from queuecheck.reports.text import printable
from queuecheck.reports.timeline import timeline_drawing
from queuecheck.simulation.workers import Workers
from queuecheck.validation.results import Report, ScenarioResult, counts

# Drawing takes about a quarter of a second a scenario, so a large run gets figures for its gravest scenarios only.
_MOST_SCENARIOS, _MOST_SWEEPS = 40, 12
_SECONDS_FOR_A_FIGURE = 0.06  # rough; only to decide whether workers are worth starting


class Picture(NamedTuple):
    title: str
    uri: str


def environment() -> jinja2.Environment:
    """For the templates of this package, in which all text is escaped."""
    return jinja2.Environment(
        loader=jinja2.PackageLoader("queuecheck.reports"),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: printable(value) if type(value) is str else value,
    )


def page(report: Report, workers: Workers) -> str:
    scenarios = report.scenarios
    gravest = sorted(range(len(scenarios)), key=lambda i: wording.SEVERITY[scenarios[i].verdict])[:_MOST_SCENARIOS]
    sweeps = _sweeps(scenarios)[:_MOST_SWEEPS]
    groups = [model_drawings(scenarios[i]) + figures.scenario_drawings(scenarios[i]) for i in gravest]
    groups += map(figures.sweep_drawings, sweeps)
    seconds = _SECONDS_FOR_A_FIGURE * sum(map(len, groups))
    galleries = list(workers.map([partial(pictures, group) for group in groups], seconds))
    return (
        environment()
        .get_template("report.html")
        .render(
            report=report,
            counts=counts(report),
            words=wording,
            problems=wording.problems(report),
            refuted=wording.refuted(report),
            timelines={
                place: pictures([timeline_drawing(scenario.rules)])
                for place, scenario in enumerate(scenarios)
                if scenario.rules and scenario.rules.timeline
            },
            pictures=dict(zip(gravest, galleries, strict=False)),
            sweeps=[
                (points[0].name, drawn)
                for points, drawn in zip(sweeps, galleries[len(gravest) :], strict=True)
                if drawn
            ],
        )
    )


def _sweeps(scenarios: tuple[ScenarioResult, ...]) -> list[list[ScenarioResult]]:
    swept = (point for point in scenarios if point.parameters and point.checks)
    groups = (
        list(points)
        for _, points in itertools.groupby(swept, key=lambda point: (point.name, point.file, list(point.parameters)))
    )
    return [points for points in groups if len(points) > 1]


def pictures(drawings: list[figures.Drawing]) -> list[Picture]:
    """Each SVG goes in an image, where its identifiers cannot clash with another's and no script can run."""
    return [
        Picture(drawing.title, "data:image/svg+xml;base64," + base64.b64encode(figures.rendered([drawing])).decode())
        for drawing in drawings
    ]
