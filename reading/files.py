"""Turn a file's bytes into text, and text into rows of cells and numbers.

Users' tables come from many programs and countries, so three things are inferred from the content:
the text encoding, the delimiter between cells, and the decimal mark. See "Numbers and matrices" in
docs/reference/scenarios.md.
"""

import codecs
import csv
import itertools
import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path

from queuecheck.model import limits
from queuecheck.model.errors import InvalidInputError, short_repr, warn
from queuecheck.model.expressions import ASCII_REPLACEMENTS
from queuecheck.reading import workbooks

Row = tuple[int, list[str]]  # the line number, from 1, and the cells

# The first bytes of the two kinds of workbook. An xlsx file is a zip archive.
XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"
XLSX_SIGNATURE = b"PK\x03\x04"

# How much of a file's beginning is examined. These are chosen values: more would cost time, and
# fewer could see nothing but titles and comments.
_MAX_HEADER_ROW = 50  # the header must be among this many rows
_ENCODING_SAMPLE_BYTES = 200
_DELIMITER_SAMPLE_CHARACTERS = 100_000
_DELIMITER_SAMPLE_LINES = 200
# In UTF-16, up to half of the bytes are 0. With fewer than this fraction, they are strays.
_MIN_ZERO_FRACTION = 0.1

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A word that suggests that Windows-1252 is the wrong encoding: it has three non-ASCII characters
# in a row, or what would be a two-byte character in UTF-8.
_GARBLED_WORD = re.compile(r"\w*[^\0-\x7f]{3}\w*|\w*[\xc2\xc3][^\0-\x7f]\w*")
# A comment begins with % or #, unless the cell is a spreadsheet's error value such as #N/A.
_COMMENT = re.compile(r"%|#(?!(DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!|#{2,})$)")
# The first cell of a row that sums up the others, such as "Total calls" or "Summe:".
_SUMMARY_LABEL = re.compile(
    r"\W*((grand|sub|day|daily)[ -]?)?"
    r"(tota(l|ls|le|les|al|ux|lt)|sums?|summe|summa|somme|suma|gesamt\w*|insgesamt"
    r"|averages?|avg|mean|mittelwert|moyenne|overall|all day)(?![^\W_]).*"
    r"|.*\W(total|sum)\W*",
    re.IGNORECASE,
)
# A line such as "0,5 1,25": numbers with decimal commas, separated by spaces.
_SPACED_DECIMAL_COMMAS = re.compile(r"-?\d+(,\d+)?( +-?\d+(,\d+)?)+")

# For each decimal mark, a number with its thousands grouped ("1,234.5"), and one without ("1.5e3").
_GROUPED_NUMBER = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([, ']\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([. ']\d{3})+(,\d*)?"),
}
_UNGROUPED_NUMBER = {mark: re.compile(rf"[-+]?\d*[{mark}]\d+([eE][-+]?\d+)?") for mark in ".,"}

_paths_read: ContextVar[set[Path] | None] = ContextVar("paths_read", default=None)


@contextmanager
def record_reads(paths: set[Path]) -> Iterator[None]:
    """Add to ``paths`` every file that this thread reads inside the block."""
    token = _paths_read.set(paths)
    try:
        yield
    finally:
        _paths_read.reset(token)


def read_bytes(path: Path, limit: int = limits.MAX_FILE_BYTES) -> bytes:
    """The file's content, which is refused if it is longer than ``limit`` bytes."""
    paths_read = _paths_read.get()
    if paths_read is not None:
        paths_read.add(path)
    try:
        limits.require("the file's size in bytes", path.stat().st_size, limit)
        with path.open("rb") as stream:
            # A pipe or a device reports no size, so reading it must stop just past the limit.
            data = stream.read() if path.is_file() else stream.read(limit + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InvalidInputError(f"cannot be read: {reason}") from None
    limits.require("the file's size in bytes", len(data), limit)
    return data


def decode(data: bytes) -> str:
    """Text from UTF-8, UTF-16, UTF-32 or Windows-1252, with a line feed for every line end."""
    for encoding in _candidate_encodings(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        text = text.rstrip("\0\x1a")  # padding, and the end-of-file character of DOS
        if "\0" in text:
            if text.count("\0") > _MIN_ZERO_FRACTION * len(text):
                continue
            line = text.count("\n", 0, text.index("\0")) + 1
            raise InvalidInputError(
                f"line {line} has a NUL byte (0x00), which is no text; remove it"
            )
        garbled = _GARBLED_WORD.search(text) if encoding == "cp1252" else None
        if garbled:
            warn(
                "is not UTF-8, and was read as Windows-1252; "
                f"if {short_repr(garbled[0])} is garbled, save it as UTF-8"
            )
        text = text.lstrip("\ufeff")  # the byte order mark
        return text.replace("\r\n", "\n").replace("\r", "\n")
    raise InvalidInputError("is not text in UTF-8, UTF-16 or Windows-1252; save it as UTF-8")


def _candidate_encodings(data: bytes) -> list[str]:
    """The encodings to try, in order."""
    for byte_order_mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(byte_order_mark):
            return [encoding]
    sample = data[:_ENCODING_SAMPLE_BYTES].rstrip(b"\0")
    if sample.count(0) > _MIN_ZERO_FRACTION * len(sample):
        # In UTF-16 an ASCII character has a zero byte, which comes first in big-endian order.
        is_big_endian = sample[::2].count(0) > sample[1::2].count(0)
        return ["utf-16-be" if is_big_endian else "utf-16-le"]
    return ["utf-8", "cp1252"]


def read_json(path: Path) -> object:
    """Parse a results.json. NaN and infinity, which some writers produce, are read as None."""
    try:
        text = decode(read_bytes(path, limits.MAX_LOG_BYTES))
        return json.loads(text, parse_constant=lambda _: None)
    except (json.JSONDecodeError, RecursionError) as error:
        raise InvalidInputError(f"is not valid JSON ({error}); expected a results.json") from None


def normalise_key(name: object) -> str:
    """A key, kind or column name in lower case, with ``_`` in place of spaces and hyphens."""
    text = str(name).translate(ASCII_REPLACEMENTS).strip().lower()
    return re.sub(r"[\s-]+", "_", text)


@dataclass
class TextTable:
    """The non-empty rows of a CSV file or of a workbook's sheet. They can be read only once."""

    rows: Iterator[Row]
    delimiter: str  # empty for a workbook; " " stands for any run of spaces and tabs
    sheet: str = ""  # the sheet's name, for a workbook
    # What formatted numbers show, by (line, column); see ``workbooks.WorkbookSheet``.
    displayed: Mapping[tuple[int, int], str] = field(default_factory=dict)

    def read_header(self, known_names: Iterable[str], min_matches: int) -> list[str]:
        """Consume and return the first row with at least ``min_matches`` known column names.

        The rows above it are taken as titles, and skipped.
        """
        names = set(known_names)
        titles = []
        for _, cells in itertools.islice(self.rows, _MAX_HEADER_ROW):
            counts = Counter(map(normalise_key, cells))
            if len(names.intersection(counts)) < min_matches:
                titles.append(cells)
                continue
            for name, count in counts.items():
                if count > 1 and name in names:
                    raise InvalidInputError(f"the column {name!r} appears twice; keep one")
            return cells
        if not titles:
            raise InvalidInputError("is empty")
        widest_row = max(titles, key=len)
        raise InvalidInputError(
            f"found no header row with the expected columns; the file has {short_repr(widest_row)}"
        )


def read_table(
    path: Path, limit: int = limits.MAX_FILE_BYTES, sheet: str | None = None
) -> TextTable:
    """The file's table, without its comments.

    Of a workbook, that is the named sheet, or else the first visible one that is not empty.
    """
    table, *other_tables = read_tables(path, limit, sheet)
    if other_tables:
        other_sheets = [other.sheet for other in other_tables]
        warn(
            f"has several sheets; only {table.sheet!r} is read, and not {short_repr(other_sheets)}"
        )
    return _without_comments(table)


def _without_comments(table: TextTable) -> TextTable:
    rows = ((line, cells) for line, cells in table.rows if not is_comment(cells))
    return TextTable(rows, table.delimiter)


def read_tables(
    path: Path, limit: int = limits.MAX_FILE_BYTES, sheet: str | None = None
) -> list[TextTable]:
    """A text file's table, or a table for each visible sheet of a workbook that is not empty.

    ``sheet`` selects a single sheet. There is always at least one table, and comments are still
    among its rows.
    """
    data = read_bytes(path, limit)
    if data.startswith(XLS_SIGNATURE):
        raise InvalidInputError("is an old .xls workbook; save it as .xlsx or CSV")
    if data.startswith(XLSX_SIGNATURE):
        tables = [
            TextTable(_non_empty_rows(worksheet.rows), "", worksheet.name, worksheet.displayed)
            for worksheet in workbooks.read_sheets(data, limit, sheet)
        ]
        return tables or [TextTable(iter(()), "")]
    if sheet is not None:
        raise InvalidInputError(f"is not a workbook, so it has no sheet {short_repr(sheet)}")
    return [_parse_text(decode(data))]


def _parse_text(text: str) -> TextTable:
    """Split text into rows. As in Excel, a first line such as ``sep=;`` sets the delimiter."""
    declaration = re.match(r'"?sep=(.)"?\n', text)
    delimiter = declaration[1] if declaration else _infer_delimiter(text)
    rows = _split_rows(text, delimiter)
    if declaration:
        rows = itertools.islice(rows, 1, None)
    return TextTable(_non_empty_rows(rows), delimiter)


def is_comment(cells: list[str]) -> bool:
    return bool(_COMMENT.match(cells[0]))


def is_summary_label(cell: str) -> bool:
    """Whether a row that begins with this cell is a total or an average of the others."""
    return bool(_SUMMARY_LABEL.fullmatch(cell))


def _non_empty_rows(rows: Iterable[Row]) -> Iterator[Row]:
    """The rows that hold anything, without the white space around their cells."""
    for line, cells in rows:
        stripped = [cell.strip() for cell in cells]
        if any(stripped):
            yield line, stripped


def _split_rows(text: str, delimiter: str) -> Iterator[Row]:
    """Parse CSV text lazily. A row with a quoted line break gets the number of its last line."""
    lines = (match[0] for match in re.finditer(r".*\n|.+", text))
    if delimiter == " ":
        lines = (line.strip().replace("\t", " ") for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            yield reader.line_num, cells
    except csv.Error as error:
        raise InvalidInputError(
            f"line {reader.line_num}: {error}; look for a quote that is not closed"
        ) from None


def _infer_delimiter(text: str) -> str:
    """The first of tab, semicolon, bar and comma that splits the lines, or else a space.

    A candidate must split at least half of the sampled lines. Since titles can outnumber the rows
    of a short table, it is also enough to split the last line and one other. The comma is tried
    last because it may be a decimal mark.
    """
    sample = text[:_DELIMITER_SAMPLE_CHARACTERS].split("\n")[:_DELIMITER_SAMPLE_LINES]
    unquoted = [re.sub(r'"[^"]*"', "", line).strip(" ") for line in sample]
    lines = [line for line in unquoted if line.strip() and line[0] not in "#%"]
    if not lines:
        return " "

    for candidate in "\t;|,":
        split_lines = [line for line in lines if candidate in line.rstrip(candidate)]
        splits_half = 2 * len(split_lines) >= len(lines)
        splits_last_and_another = len(split_lines) > 1 and split_lines[-1] is lines[-1]
        if splits_half or splits_last_and_another:
            if candidate == "," and all(map(_SPACED_DECIMAL_COMMAS.fullmatch, split_lines)):
                return " "
            return candidate

    # A table of one column may still end its lines with a delimiter.
    for candidate in ";,":
        if lines[-1].endswith(candidate):
            return candidate
    return " "


def infer_decimal_mark(cells: Iterable[str], delimiter: str) -> str:
    """Return "." or ",": the decimal mark of a file's numbers.

    Only a cell that is a number under exactly one of the two marks is evidence: "0,5" is, and
    "1,234" is not. Without evidence the mark is a point, unless there is a cell like "1,234". That
    is read with a decimal comma if the delimiter is a semicolon, and is refused otherwise.
    """
    example_by_mark: dict[str, str] = {}
    ambiguous_cell = None
    for cell in cells:
        cell = cell.translate(ASCII_REPLACEMENTS)
        if "." not in cell and "," not in cell:
            continue
        possible_marks = [
            mark
            for mark in ".,"
            if _UNGROUPED_NUMBER[mark].fullmatch(cell) or _GROUPED_NUMBER[mark].fullmatch(cell)
        ]
        if len(possible_marks) == 1:
            example_by_mark.setdefault(possible_marks[0], cell)
        elif possible_marks and "," in cell:
            ambiguous_cell = cell

    if len(example_by_mark) == 2:
        raise InvalidInputError(
            f"mixes decimal marks, as in {example_by_mark['.']!r} and {example_by_mark[',']!r}; "
            "use one"
        )
    if example_by_mark:
        return next(iter(example_by_mark))
    if not ambiguous_cell:
        return "."
    if delimiter != ";":
        raise InvalidInputError(
            f"{ambiguous_cell!r} could hold a decimal comma or thousands; "
            "write it with a decimal point"
        )
    return ","


def normalise_number(cell: str, mark: str) -> str:
    """The cell with a point for its decimal ``mark``, an ASCII minus, and thousands ungrouped."""
    cell = cell.translate(ASCII_REPLACEMENTS).strip()
    if _GROUPED_NUMBER[mark].fullmatch(cell):
        group_separators = "[ '.]" if mark == "," else "[ ',]"
        cell = re.sub(group_separators, "", cell)
    return cell.replace(mark, ".")
