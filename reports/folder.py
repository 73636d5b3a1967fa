"""The output folder: the five report files, and the state of a run that has not finished."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from queuecheck.model.errors import InvalidInputError
from queuecheck.reports import atomic, formats
from queuecheck.reports.journal import Journal
from queuecheck.reports.junit import junit
from queuecheck.reports.lock import locked
from queuecheck.validation.results import Report, ScenarioResult, load_results

FILES = ("report.html", "summary.md", "junit.xml", "checks.csv", "results.json")
_UNFINISHED = ".queuecheck-unfinished"


class Folder:
    """Also the journal of finished scenarios, which are recalled only if the run is to ``resume``."""

    def __init__(self, path: Path, resume: bool = False) -> None:
        self.path, self._state, self._resume = path, path / _UNFINISHED, resume
        self._journal = Journal(self._state / "journal")
        atomic.require_writable(path)
        if taken := [name for name in FILES if (path / name).is_dir()]:
            raise InvalidInputError(f"cannot write to {path / taken[0]}: it is a folder; choose another place")

    def begin(self) -> None:
        """Set the last report aside. It is kept until this run ends, but must not pass for this run's."""
        with atomic.writing(self.path):
            self._state.mkdir(exist_ok=True)
            for name in FILES:
                if (self.path / name).exists():
                    (self.path / name).replace(self._state / name)

    def recall(self, key: str) -> ScenarioResult | None:
        return self._journal.recall(key) if self._resume else None

    def keep(self, key: str, result: ScenarioResult) -> None:
        self._journal.keep(key, result)

    def write(self, report: Report, keep: Path | None = None) -> None:
        """``keep`` is the stored file that the report came from, which is never written over."""
        from queuecheck.reports.page import page

        texts = (
            page(report),
            formats.markdown(report),
            junit(report),
            formats.checks_csv(report),
            report.to_json(),
        )
        contents = {self.path / name: text for name, text in zip(FILES, texts, strict=True)}
        atomic.replace({path: text for path, text in contents.items() if not keep or path.resolve() != keep.resolve()})

    def end(self) -> None:
        shutil.rmtree(self._state, ignore_errors=True)


@contextmanager
def claimed(path: Path, resume: bool = False) -> Iterator[Folder]:
    """The folder, for this run alone."""
    folder = Folder(path, resume)
    with locked(path):
        yield folder


def load_baseline(path: Path) -> Report:
    """An interrupted run may have set aside the very results that the next run compares with."""
    set_aside = path.parent / _UNFINISHED / path.name
    return load_results(set_aside if set_aside.exists() and not path.exists() else path)
