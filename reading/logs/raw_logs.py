"""Read a log's file or DataFrame as a header and a table of cells.

A log can have millions of rows. So only the beginning of a text file is examined here, for its
header, delimiter and decimal mark, and pandas parses the rows. docs/reference/logs.md
lists the layouts that are accepted.

Throughout, ``known_headings`` are the normalised headings that have a role, and ``time_headings``
are those among them whose columns hold times.
"""

import bz2
import csv
import gzip
import io
import itertools
import lzma
import os
import re
import warnings
import zlib
from collections import Counter
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from queuecheck.model import limits
from queuecheck.model.errors import InvalidInputError, short_repr, warn
from queuecheck.reading import files
from queuecheck.reading.logs.vocabulary import normalise_heading, split_heading, split_unit

if TYPE_CHECKING:
    import pandas as pd

_Opener = Callable[[io.BytesIO], io.BufferedIOBase]
# By the first bytes of a compressed file.
_OPENER_BY_SIGNATURE: dict[bytes, _Opener] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_DELIMITERS = "\t;|, "  # in order of preference; the comma is late, as it may be a decimal mark
# A line that begins with % or #, unless it begins with a spreadsheet's error value such as #N/A.
_COMMENT_LINE = re.compile(rb"(?m)^(%|#(?![A-Z/0]+[!?]|N/A|##)).*")
# It has a word, is short, and is no line that is still to be split.
_PLAIN_HEADING = re.compile(r"(?=.*[^\W\d_]{2})[^,;|\t]{1,60}")
_NUMBER = re.compile(r"[-+]?\d[\d.,:/ -]*")  # or a time
_TABLE_ROW = re.compile(
    r"(?:[^\s,;|]*[,;|\t] ?){2}[^\s,;|]*(?<=\d)"
)  # has a number among its cells
_COLUMN_HINT = (
    "name them with --column arrival=NAME, and likewise service_start, departure and outcome; "
    "or if each row is an event, time, customer and event"
)

# How much of a file's beginning is examined. These chosen values trade time for evidence.
_SAMPLE_BYTES = 200_000
_SAMPLE_LINES = 1000  # for the decimal mark
_MAX_HEADER_LINE = 50  # the header must be among this many lines
_MAX_LINES_IN_CELL = 10

_MIN_WORKBOOK_HEADINGS = 2  # known ones in a workbook's header, since a title may hold one


class RawLog(NamedTuple):
    """A log before its columns have been given roles."""

    header: list[str]
    cells: "pd.DataFrame"  # its columns are numbered from 0, and its index is the line of the file
    decimal_mark: str  # of the cells that are still text
    notes: tuple[str, ...] = ()  # for the user, on what was left out

    def as_data_frame(self) -> "pd.DataFrame":
        """The rows that hold anything, under their headings."""
        cells = self.cells.iloc[:, : len(self.header)].dropna(how="all")
        return cells.set_axis(self.header, axis="columns").reset_index(drop=True)


class NoHeaderError(InvalidInputError):
    """No heading is known to be that of the arrivals. The file may still be one column of times."""


def read_raw_log(
    log: "str | os.PathLike[str] | bytes | pd.DataFrame",
    known_headings: Collection[str],
    time_headings: Collection[str],
    sheet: str | None = None,
) -> RawLog:
    """Read a DataFrame, an xlsx workbook, a text file that may be compressed, or printed text.

    The known headings identify the header, and the columns of times decide the decimal mark.
    """
    if isinstance(log, bytes):
        data = log
    elif isinstance(log, str | os.PathLike):
        data = decompress(files.read_bytes(Path(log), limits.MAX_LOG_BYTES))
        if data.startswith((files.XLSX_SIGNATURE, files.XLS_SIGNATURE)):
            return _read_workbook(Path(log), sheet, known_headings, time_headings)
    else:
        return _read_data_frame(log, known_headings)
    if sheet is not None:
        raise InvalidInputError(f"is not a workbook, so it has no sheet {short_repr(sheet)}")
    # Ordinary ASCII goes to pandas as it is, which saves two copies of a large file.
    needs_decoding = (
        not data.isascii()
        or b"\0" in data  # UTF-16 or UTF-32
        or b"\n" not in data[:_SAMPLE_BYTES]  # the lines may end in a carriage return alone
        or data.endswith(b"\x1a")  # the end-of-file character of DOS
    )
    if needs_decoding:
        data = files.decode(data).encode()
    return _read_text(data, known_headings, time_headings)


def decompress(data: bytes) -> bytes:
    """The content of a gzip, bzip2 or xz file, up to the size limit. Other data are unchanged."""
    for signature, opener in _OPENER_BY_SIGNATURE.items():
        if data.startswith(signature):
            try:
                data = opener(io.BytesIO(data)).read(limits.MAX_LOG_BYTES + 1)
            except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                raise InvalidInputError(f"cannot be unpacked: {error}") from None
            limits.require("the unpacked size in bytes", len(data), limits.MAX_LOG_BYTES)
            break
    return data


def _read_data_frame(frame: "pd.DataFrame", known_headings: Collection[str]) -> RawLog:
    """Number the rows as the lines of a CSV file, in which line 1 is the header."""
    if not hasattr(frame, "itertuples"):
        raise InvalidInputError(f"expected a file or a DataFrame, found {short_repr(frame)}")
    cells = frame.set_axis(range(frame.shape[1]), axis="columns")
    cells = cells.set_axis(np.arange(len(frame)) + 2, axis="index")
    header = [str(name) for name in frame.columns]
    _require_distinct_headings(header, known_headings)
    return RawLog(header, cells, ".")


def _require_distinct_headings(header: list[str], known_headings: Collection[str]) -> None:
    for name, count in Counter(map(normalise_heading, header)).items():
        if count > 1 and name in known_headings:
            raise InvalidInputError(f"the column {name!r} appears twice; keep one")


def _split_line(line: str, delimiter: str) -> list[str]:
    """The cells of one line. The delimiter " " stands for any run of spaces and tabs."""
    if delimiter == " ":
        line = line.strip().replace("\t", " ")
    try:
        reader = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
        return [cell.strip() for cell in next(reader, [])]
    except csv.Error as error:
        raise InvalidInputError(f"is not a table ({error})") from None


def _count_headings(cells: Iterable[str], known_headings: Collection[str]) -> int:
    """How many different cells have a role. A line with numbers in it counts for half as much."""
    distinct = set(cells)
    count = sum(
        normalise_heading(split_unit(cell)[0]) in known_headings
        or normalise_heading(cell) in known_headings
        or (_PLAIN_HEADING.fullmatch(cell) is not None and split_heading(cell, {}) is not None)
        for cell in distinct
    )
    return count if any(map(_NUMBER.fullmatch, distinct)) else 2 * count


def _find_header(lines: list[str], known_headings: Collection[str]) -> tuple[int, str]:
    """Return the index of the header among the lines, and the delimiter.

    A title may hold known words too, so the line and delimiter that give the most known headings
    are chosen. In a tie the earlier line wins, unless it is a comment. Beyond the first lines, only
    one that comes before the first row of a table is tried: a program may print much before its
    log.
    """
    candidates = list(range(min(len(lines), _MAX_HEADER_LINE)))
    first_row = next((i for i, line in enumerate(lines) if _TABLE_ROW.match(line)), 0)
    candidates += range(max(first_row - 1, _MAX_HEADER_LINE), first_row)
    best_count = 0
    best_index = 0
    best_delimiter = ","
    for index in candidates:
        line = lines[index].lstrip("#% ")
        # The first row may be under a line of units.
        following = list(filter(str.strip, lines[index + 1 : index + _MAX_HEADER_LINE]))[:2]
        next_line = next((each for each in following if re.search(r"\d", each)), "")
        for delimiter in _DELIMITERS:
            if delimiter == " " and re.search(r"[,;|]|\S \S.*\t|\t.*\S \S", line):
                continue  # its words would be counted one by one
            cells = _split_line(line, delimiter)
            count = _count_headings(cells, known_headings)
            if len(_split_line(next_line, delimiter)) < len(cells) / 2:
                count = min(count, 1)  # no row follows that could be under this header
            wins_a_tie = index > best_index and lines[best_index].startswith(("#", "%"))
            if count > best_count or (count == best_count and wins_a_tie):
                best_count = count
                best_index = index
                best_delimiter = delimiter
    if best_count:
        return best_index, best_delimiter

    if not any(line.strip() for line in lines):
        raise InvalidInputError("is empty")
    # Show the likeliest header. Spaces are not tried, since they would split a title into words.
    possible_rows = (
        _split_line(line, delimiter)
        for line in lines[:_MAX_HEADER_LINE]
        for delimiter in _DELIMITERS.replace(" ", "")
    )
    raise _no_header_error(max(possible_rows, key=len))


def _no_header_error(widest_row: list[str]) -> NoHeaderError:
    return NoHeaderError(
        "found no header row with the expected columns; "
        f"the file has {short_repr(widest_row)}; {_COLUMN_HINT}"
    )


def _infer_decimal_mark(
    header: list[str], rows: list[list[str]], time_headings: Collection[str], delimiter: str
) -> str:
    """The decimal mark in the columns of times. Other columns may hold any text."""
    indices = [
        j
        for j, name in enumerate(header)
        if normalise_heading(split_unit(name)[0]) in time_headings
        or normalise_heading(name) in time_headings
        or split_heading(name, {})
    ]
    time_cells = (row[j] for row in rows for j in indices if j < len(row))
    return files.infer_decimal_mark(time_cells, delimiter)


def _join_quoted_lines(lines: list[str]) -> list[str]:
    """The lines, with one that opens a quote joined to those up to its end. Those become empty."""
    joined = list(lines)
    for index, line in enumerate(joined):
        if line.count('"') % 2:
            following = lines[index + 1 : index + _MAX_LINES_IN_CELL]
            for count in range(1, len(following) + 1):
                record = " ".join([line, *following[:count]])
                if record.count('"') % 2 == 0:
                    joined[index : index + count + 1] = [""] * count + [record]
                    break
    return joined


def _read_text(
    data: bytes, known_headings: Collection[str], time_headings: Collection[str]
) -> RawLog:
    """Read a delimited table from text in UTF-8."""
    lines = re.split(r"\r?\n", data[:_SAMPLE_BYTES].decode(errors="ignore"))
    if len(data) > _SAMPLE_BYTES and len(lines) > 1:
        lines.pop()  # the sample ends within this line
    lines = _join_quoted_lines(lines)
    header_index, delimiter = _find_header(lines, known_headings)
    header = _split_line(lines[header_index].lstrip("#% "), delimiter)
    sample_rows = [
        _split_line(line, delimiter)
        for line in lines[header_index + 1 : header_index + _SAMPLE_LINES]
        if line.strip() and line[0] not in "#%"
    ]
    # R's write.table quotes its headings, and begins each row with a number that has no heading.
    has_row_numbers = all(
        len(row) == len(header) + 1 and row[-1] and row[0].isdigit() for row in sample_rows
    )
    if sample_rows and has_row_numbers and lines[header_index].startswith('"'):
        header = ["", *header]
    mark = _infer_decimal_mark(header, sample_rows, time_headings, delimiter)

    header_line = header_index + 1  # lines count from 1
    body = io.BytesIO(data)
    for _ in range(header_line):
        body.readline()
    if body.tell() == len(data) or not sample_rows:
        raise InvalidInputError("has no rows of customers")
    may_have_comments = data.find(b"#", body.tell()) >= 0 or data.find(b"%", body.tell()) >= 0
    if may_have_comments:
        # Comments become empty lines, so that the other rows keep their line numbers.
        body = io.BytesIO(_COMMENT_LINE.sub(b"", body.read()))

    width = max(len(header), len(sample_rows[0]))
    cells = _parse_body(body, header_line, width, delimiter, mark)
    _require_distinct_headings(header, known_headings)
    _require_no_extra_cells(cells, len(header))
    return RawLog(header, cells, mark)


def _parse_body(
    body: io.BytesIO, header_line: int, width: int, delimiter: str, decimal_mark: str
) -> "pd.DataFrame":
    """Parse the lines below the header into ``width`` columns, indexed by their line numbers."""
    import pandas as pd

    has_quotes = body.getvalue().find(b'"', body.tell()) >= 0
    line_count = body.getvalue().count(b"\n", body.tell()) if has_quotes else 0
    try:
        with warnings.catch_warnings():
            # A column that mixes numbers and text is converted to text later.
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            cells = pd.read_csv(
                body,
                sep=r"\s+" if delimiter == " " else delimiter,
                names=range(width),
                decimal="." if delimiter == decimal_mark else decimal_mark,
                skip_blank_lines=False,
                skipinitialspace=True,
            )
    except pd.errors.ParserError as error:
        long_row = re.search(r"fields in line (\d+)", str(error))
        if long_row:
            raise _extra_cells_error(header_line + int(long_row[1])) from None
        raise InvalidInputError(
            f"is not a table ({error}); look for a quote that is not closed"
        ) from None
    cells.index = np.arange(len(cells)) + header_line + 1
    if has_quotes and line_count > len(cells):  # some cells hold line breaks
        texts = (cells[j].astype(str) for j in cells if cells[j].dtype.kind == "O")
        breaks = sum(
            (text.str.count("\n").fillna(0).to_numpy(int) for text in texts),
            np.zeros(len(cells), int),
        )
        cells.index += np.cumsum(breaks) - breaks
    return cells


def _read_workbook(
    path: Path, sheet: str | None, known_headings: Collection[str], time_headings: Collection[str]
) -> RawLog:
    """Read the named sheet, or else the first that has a log's header.

    Its cells stay text, or None where they are empty.
    """
    import pandas as pd

    tables = files.read_tables(path, limits.MAX_LOG_BYTES, sheet)
    widest_row: list[str] = []
    for table in tables:
        all_rows = (row for row in table.rows if not files.is_comment(row[1]))
        first_rows = list(itertools.islice(all_rows, _MAX_HEADER_LINE))
        widest_row = max([widest_row, *(cells for _, cells in first_rows)], key=len)
        counts = [_count_headings(cells, known_headings) for _, cells in first_rows]
        if max(counts, default=0) >= 2 * min(_MIN_WORKBOOK_HEADINGS, len(widest_row) or 1):
            break
    else:
        raise _no_header_error(widest_row) if widest_row else InvalidInputError("is empty")
    if len(tables) > 1:
        others = [other.sheet for other in tables if other is not table]
        warn(
            f"has several sheets; only {table.sheet!r} is read, and not {short_repr(others)}. "
            "Choose one with --log-sheet"
        )
    header_index = counts.index(max(counts))
    header = first_rows[header_index][1]
    _require_distinct_headings(header, known_headings)
    row_by_line = dict(itertools.chain(first_rows[header_index + 1 :], all_rows))
    rows = list(row_by_line.values())
    cells = pd.DataFrame(rows, index=list(row_by_line)).replace("", None)
    cells = cells.reindex(columns=range(max(len(header), cells.shape[1])))
    _require_no_extra_cells(cells, len(header))
    mark = _infer_decimal_mark(header, rows[:_SAMPLE_LINES], time_headings, delimiter="")
    return RawLog(header, cells, mark)


def _require_no_extra_cells(cells: "pd.DataFrame", header_width: int) -> None:
    """Refuse the first row that holds anything to the right of the header's last column."""
    if cells.shape[1] > header_width:
        has_extra_cells = cells.iloc[:, header_width:].notna().any(axis="columns")
        if has_extra_cells.any():
            raise _extra_cells_error(has_extra_cells.idxmax())


def _extra_cells_error(line: int) -> InvalidInputError:
    return InvalidInputError(
        f"line {line} has more cells than the header; quote cells that hold a comma"
    )
