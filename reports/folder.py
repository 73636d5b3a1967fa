"""The output folder: the five report files, and the state of a run that has not finished.

An earlier run's verdict must never be mistaken for this run's. So a run of scenarios first moves
the earlier report into a hidden subfolder, where its journal is kept too, and deletes that
subfolder only when it has finished. A run that ends in an error leaves a report of the error. See
"Interrupted runs" in docs/guides/ci.md.
"""

import os
import shutil
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from queuecheck.model.errors import QueueCheckError
from queuecheck.reports import atomic, figure_files, formats, overwriting
from queuecheck.reports.journal import Journal
from queuecheck.reports.junit import render_junit
from queuecheck.reports.lock import lock_folder
from queuecheck.simulation.workers import Workers
from queuecheck.validation.results import Report, ScenarioResult, load_results, version

# These show a verdict to whoever opens them, and can be made again from results.json.
_VERDICT_FILES = ("report.html", "summary.md", "junit.xml")
REPORT_FILES = (*_VERDICT_FILES, "checks.csv", "results.json")

_STATE_FOLDER_NAME = ".queuecheck-unfinished"
# An empty file in that subfolder, which exists while the verdict files report an error.
_ERROR_MARKER_NAME = "error"


class ReportFolder:
    """Writes a run's report to a folder, and keeps the journal of its finished scenarios.

    A run calls ``begin``, ``keep`` for each scenario that it finishes, ``write``, and ``end``. It
    never moves or replaces one of the run's ``inputs``, or a file that queuecheck did not write.
    """

    def __init__(self, path: Path, resume: bool = False, inputs: Collection[Path] = ()) -> None:
        self.path = path
        self._inputs = inputs
        self._resume = resume
        self._state_folder = path / _STATE_FOLDER_NAME
        self._error_marker = self._state_folder / _ERROR_MARKER_NAME
        self._journal = Journal(self._state_folder / "journal")
        atomic.require_writable(path)

    def require_replaceable(self, keep: Path | None = None) -> None:
        """Refuse the folder if the report would cost a file. ``keep`` is as in ``write``."""
        for name in REPORT_FILES:
            if not _is_kept(self.path / name, keep):
                overwriting.require_replaceable(self._places(name), self._inputs)

    def _places(self, name: str) -> tuple[Path, Path]:
        """Where a report file is written, and where it is set aside."""
        return self.path / name, self._state_folder / name

    def _is_replaceable(self, name: str) -> bool:
        return not any(
            overwriting.reason_to_keep(path, self._inputs) for path in self._places(name)
        )

    def begin(self) -> None:
        """Set the earlier report aside. It is kept until this run ends."""
        self.require_replaceable()
        self._set_aside(REPORT_FILES)

    def _set_aside(self, names: Sequence[str]) -> None:
        """Move these files of the earlier report to the subfolder, and delete its figures."""
        figure_files.remove_figures(self.path)
        with atomic.explain_write_errors(self.path):
            self._state_folder.mkdir(exist_ok=True)
            if self._error_marker.exists():
                # The report of an error must not replace the real report that was set aside for it.
                for name in _VERDICT_FILES:
                    if name in names:
                        (self.path / name).unlink(missing_ok=True)
            self._error_marker.unlink(missing_ok=True)
            for name in names:
                if (self.path / name).exists():
                    (self.path / name).replace(self._state_folder / name)

    def write_error(self, message: str) -> None:
        """Report an error in place of the last verdict. results.json and checks.csv stay."""
        names = [name for name in _VERDICT_FILES if self._is_replaceable(name)]
        self._set_aside(names)
        with atomic.explain_write_errors(self.path):
            self._error_marker.touch()
        report = Report((ScenarioResult("this run", error=message),), version=version())
        texts = _render_files(report)
        atomic.write_files({self.path / name: texts[name] for name in names})

    def recall(self, key: str) -> ScenarioResult | None:
        """The result that the journal holds under this key, but only if the run is to resume."""
        return self._journal.recall(key) if self._resume else None

    def keep(self, key: str, result: ScenarioResult) -> None:
        """Add a finished scenario to the journal."""
        self._journal.keep(key, result)

    def write(
        self,
        report: Report,
        keep: Path | None = None,
        figures: str | None = None,
        workers: Workers | None = None,
    ) -> None:
        """Write the five report files.

        ``keep`` is the results.json that the report was read from, which is never overwritten. With
        ``figures``, a file type, the page's figures are written too. The ``workers`` help to draw.
        """
        self.require_replaceable(keep)  # a user's simulator may have written here meanwhile
        contents = {}
        for name, text in _render_files(report, workers).items():
            path = self.path / name
            if not _is_kept(path, keep):
                contents[path] = text
        atomic.write_files(contents)
        self._error_marker.unlink(missing_ok=True)
        figure_files.remove_figures(self.path)
        if figures:
            figure_files.write_figures(report, self.path, figures, workers)

    def end(self) -> None:
        """Delete the journal, and the report that was set aside."""
        shutil.rmtree(self._state_folder, ignore_errors=True)


def _is_kept(path: Path, keep: Path | None) -> bool:
    return keep is not None and os.path.realpath(path) == os.path.realpath(keep)


def _render_files(report: Report, workers: Workers | None = None) -> dict[str, str]:
    """The text of each of the ``REPORT_FILES``, by name."""
    from queuecheck.reports.page import render_page

    return {
        "report.html": render_page(report, workers),
        "summary.md": formats.render_markdown(report),
        "junit.xml": render_junit(report),
        "checks.csv": formats.checks_csv(report),
        "results.json": report.to_json(),
    }


@contextmanager
def lock_report_folder(
    path: Path, resume: bool = False, inputs: Collection[Path] = ()
) -> Iterator[ReportFolder]:
    """Open the output folder, and keep other runs out of it meanwhile."""
    folder = ReportFolder(path, resume, inputs)
    with lock_folder(path):
        yield folder


@contextmanager
def report_errors(
    out: str | os.PathLike[str] | None, inputs: Collection[Path] = ()
) -> Iterator[None]:
    """If the block raises, report the error in ``out`` in place of an earlier run's verdict.

    Nothing is written to a folder that no run has used. The exception is raised again either way.
    The block may add to ``inputs``, the files that are left as they are.
    """
    try:
        yield
    except Exception as error:
        if out is not None and _has_run_files(out):
            message = str(error) if isinstance(error, QueueCheckError) else f"unexpected {error!r}"
            # The folder may be full, or locked by another run. That must not hide the error itself.
            with (
                suppress(QueueCheckError, OSError),
                lock_report_folder(Path(out), inputs=inputs) as folder,
            ):
                folder.write_error(message)
        raise


def _has_run_files(out: str | os.PathLike[str]) -> bool:
    """Whether the folder holds the results of a run, or the state of an unfinished one."""
    has_results = overwriting.is_ours(Path(out, "results.json"))
    return has_results or os.path.exists(Path(out, _STATE_FOLDER_NAME))


def load_baseline(path: Path) -> Report:
    """Read a results.json. If an interrupted run has set that file aside, read it from there."""
    set_aside = path.parent / _STATE_FOLDER_NAME / path.name
    if set_aside.exists() and not path.exists():
        return load_results(set_aside)
    return load_results(path)
