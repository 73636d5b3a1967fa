"""report.html: one page that needs no other file."""

from collections.abc import Sequence
from typing import NamedTuple

from queuecheck.reports import comparing, overview, wording
from queuecheck.reports.figures import Drawing
from queuecheck.reports.gallery import drawn, gallery_of
from queuecheck.reports.markup import environment, image_uri
from queuecheck.reports.station_figure import station_diagram
from queuecheck.simulation.workers import Workers
from queuecheck.validation.results import Report, counts

_MOST_LISTED = 500  # changes, loose passes and refuted claims


class Picture(NamedTuple):
    title: str
    uri: str


def page(report: Report, workers: Workers | None = None) -> str:
    gallery = gallery_of(report)
    drawings = [drawing for _, drawing in gallery.with_owners()]
    picture_of = dict(zip(drawings, pictures(drawings, workers), strict=True))

    def shown(group: Sequence[Drawing]) -> list[Picture]:
        return [picture_of[drawing] for drawing in group]

    problems: dict[int, list[wording.Problem]] = {place: [] for place in gallery.detailed}
    for problem in comparing.condensed(wording.problems(report)):
        problems.get(problem.place, []).append(problem)
    template = environment().get_template("report.html")
    return template.render(
        report=report,
        counts=counts(report),
        words=wording,
        comparing=comparing,
        overview=overview,
        station_diagram=station_diagram,
        rows=overview.rows(report.scenarios),
        detailed=gallery.detailed,
        problems={place: found for place, found in problems.items() if found},
        refuted=wording.refuted(report),
        loose=wording.loose_passes(report),
        most_listed=_MOST_LISTED,
        timelines={place: shown(group) for place, group in gallery.timelines.items()},
        pictures={place: shown(group) for place, group in gallery.figures.items()},
        sweeps=[(sweep, shown(group)) for sweep, group in gallery.sweeps],
        sweeps_left_out=gallery.sweeps_left_out,
    )


def pictures(drawings: Sequence[Drawing], workers: Workers | None = None) -> list[Picture]:
    contents = drawn(drawings, "svg", workers)
    return [Picture(drawing.title, image_uri(content)) for drawing, content in zip(drawings, contents, strict=True)]
