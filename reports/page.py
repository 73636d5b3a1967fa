"""report.html: one page that needs no other file, from templates/report.html.

See "The page" in docs/reference/results.md.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from queuecheck.reports import comparisons, findings, overview, wording
from queuecheck.reports.figures import Drawing
from queuecheck.reports.gallery import build_gallery, render_each
from queuecheck.reports.markup import image_uri, template_environment
from queuecheck.reports.station_figure import station_diagram
from queuecheck.simulation.workers import Workers
from queuecheck.validation.results import Report, describe_verdict_counts

# The most entries in a list of changes, loose passes or refuted claims, or in a table of checks.
# Chosen to bound the size of the page.
_MAX_LISTED = 500


class EmbeddedImage(NamedTuple):
    """A rendered figure, for an <img> element."""

    title: str
    uri: str  # a data URI, which holds the SVG itself


def render_page(report: Report, workers: Workers | None = None) -> str:
    """The page's HTML. The ``workers`` help to draw its figures."""
    gallery = build_gallery(report)
    # All the figures are rendered in one call, so that the workers can share them.
    all_drawings = [drawing for _, drawing in gallery.labelled_drawings()]
    image_by_drawing = dict(zip(all_drawings, embed_drawings(all_drawings, workers), strict=True))

    def images(drawings: Sequence[Drawing]) -> list[EmbeddedImage]:
        return [image_by_drawing[drawing] for drawing in drawings]

    template = template_environment().get_template("report.html")
    return template.render(
        report=report,
        counts=describe_verdict_counts(report),
        findings=findings,
        wording=wording,
        comparisons=comparisons,
        overview=overview,
        station_diagram=station_diagram,
        rows=overview.build_rows(report.scenarios),
        detailed=gallery.detailed,
        problems=_problems_by_scenario(report, gallery.detailed),
        refuted=findings.refuted_claims(report),
        loose=findings.loose_passes(report),
        max_listed=_MAX_LISTED,
        timelines={index: images(drawings) for index, drawings in gallery.timelines.items()},
        figures={index: images(drawings) for index, drawings in gallery.figures.items()},
        sweeps=[(sweep, images(drawings)) for sweep, drawings in gallery.sweeps],
        sweeps_left_out=gallery.sweeps_left_out,
    )


def _problems_by_scenario(
    report: Report, scenario_indices: Iterable[int]
) -> dict[int, list[findings.ReportProblem]]:
    """The merged problems of those of these scenarios that have any, in the order given."""
    by_index: dict[int, list[findings.ReportProblem]] = {index: [] for index in scenario_indices}
    for problem in comparisons.merge_similar_problems(findings.list_problems(report)):
        if problem.scenario_index in by_index:
            by_index[problem.scenario_index].append(problem)
    return {index: problems for index, problems in by_index.items() if problems}


def embed_drawings(
    drawings: Sequence[Drawing], workers: Workers | None = None
) -> list[EmbeddedImage]:
    """Render each drawing as an SVG image for a page."""
    svgs = render_each(drawings, "svg", workers)
    return [
        EmbeddedImage(drawing.title, image_uri(svg))
        for drawing, svg in zip(drawings, svgs, strict=True)
    ]
