"""Claims from a CSV or xlsx table: one row for each claim, or one column for each metric."""

import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from queuecheck.model import metrics, values
from queuecheck.model.errors import InvalidInputError, QueueCheckError, located, shown, unknown, warn
from queuecheck.model.scenario import DEFAULT_TOLERANCE, Claim
from queuecheck.reading import files

_COLUMNS = ("metric", "value", "source", "tolerance", "known_wrong")
_NOTES = ("", "note", "notes", "comment", "comments", "reference")
_BLANK = ("", "-", "na", "n/a")
_TRUTH = dict.fromkeys(("true", "yes", "y", "1", "x"), True) | dict.fromkeys(("false", "no", "n", "0"), False)


def read_claims(
    path: Path,
    points: Sequence[Mapping[str, float]],
    source: str | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    known_wrong: bool = False,
) -> list[list[Claim]]:
    """The claims for each point of a sweep. A column named after a parameter says where its row holds."""
    with located(path):
        table = files.read_table(path)
        rows = list(table.rows)
        start = next((i for i, (_, cells) in enumerate(rows) if _is_header(cells)), None)
        if start is None:
            raise InvalidInputError(
                "found no header; it needs the columns metric and value, or a column for each metric"
            )
        parameters = {name for point in points for name in point}
        below = [cells for _, cells in rows[start + 1 :]]
        names = [
            _column(cell, parameters, [cells[j] for cells in below if cells[j:]])
            for j, cell in enumerate(rows[start][1])
        ]
        if twice := [name for name in names if name and names.count(name) > 1]:
            raise InvalidInputError(f"the column {twice[0]!r} appears twice; keep one")
        records = []
        for line, cells in rows[start + 1 :]:
            if any(cells[len(names) :]):
                raise InvalidInputError(f"line {line} has more cells than the header; quote cells that hold a comma")
            if cells != rows[start][1]:
                cells = cells + [""] * len(names)
                records.append((line, {name: cell for name, cell in zip(names, cells, strict=False) if name}))
        numeric = [name for name in names if name and name not in ("metric", "source", "known_wrong")]
        mark = files.decimal_mark((record[name] for _, record in records for name in numeric), table.delimiter)
        found: list[list[Claim]] = [[] for _ in points]
        for line, record in records:
            with located(f"line {line}"):
                record |= {name: files.plain_number(record[name], mark) for name in numeric}
                claims = _claims(record, parameters, source or path.stem, tolerance, known_wrong)
                for index in _matching(record, parameters, points):
                    found[index].extend(claims)
        if not any(found):
            raise InvalidInputError("holds no claims")
        return found


def _is_metric(cell: str) -> bool:
    try:
        return bool(metrics.parse(cell))
    except QueueCheckError:
        return False


def _is_header(cells: list[str]) -> bool:
    has_number = any(cell[:1].isdigit() for cell in cells)
    return "metric" in map(files.key, cells) or (any(map(_is_metric, cells)) and not has_number)


def _column(cell: str, parameters: set[str], below: list[str]) -> str:
    """The column's canonical name, or nothing for a column of notes."""
    by_key = {files.key(name): name for name in parameters} | {name: name for name in _COLUMNS}
    if cell in parameters or files.key(cell) in by_key:
        return cell if cell in parameters else by_key[files.key(cell)]
    if files.key(cell) in _NOTES:
        return ""
    if "." in cell or _is_metric(cell):
        return str(metrics.parse(cell))
    error = unknown("column", cell, [*_COLUMNS, *sorted(parameters), "note", *metrics.NUMBERS])
    if "did you mean" in str(error) or any(re.fullmatch(r"[-+\d.,eE%]*\d%?", one) for one in below):
        raise error  # ignoring a misspelt column, or one of numbers, would change what is checked
    warn(f"the column {cell!r} is taken as notes, and ignored")
    return ""


def _claims(record: dict[str, str], parameters: set[str], source: str, tolerance: float, wrong: bool) -> list[Claim]:
    figures = {name: cell for name, cell in record.items() if name not in _COLUMNS and name not in parameters}
    figures = {name: cell for name, cell in figures.items() if cell.lower() not in _BLANK}
    if "metric" in record:
        if not record.get("value"):
            raise InvalidInputError(f"{shown(record['metric'])} has no value")
        figures[record["metric"]] = record["value"]
    if text := record.get("tolerance"):
        tolerance = values.number("tolerance", _without_percent(text))
    if text := record.get("known_wrong", "").lower():
        if text not in _TRUTH:
            raise InvalidInputError(f"known_wrong: expected true or false, found {shown(text)}")
        wrong = _TRUTH[text]
    source = record.get("source") or source
    return [Claim(metric, _figure(cell), source, tolerance, wrong) for metric, cell in figures.items()]


def _without_percent(cell: str) -> str:
    return cell[:-1].strip() + "e-2" if cell.endswith("%") else cell


def _figure(cell: str) -> float | str:
    """A figure with decimals is as printed. A whole number is exact: spreadsheets save 1.0000 as 1."""
    return values.number("value", cell) if cell.lstrip("+-").isdecimal() else _without_percent(cell)


def _matching(record: dict[str, str], parameters: set[str], points: Sequence[Mapping[str, float]]) -> list[int]:
    wanted = {name: values.number(name, cell) for name, cell in record.items() if name in parameters and cell}
    found = [
        index
        for index, point in enumerate(points)
        if all(math.isclose(point.get(name, math.nan), value, rel_tol=1e-9) for name, value in wanted.items())
    ]
    if not found:
        raise InvalidInputError(f"no point of the sweep has {', '.join(f'{k} = {v:g}' for k, v in wanted.items())}")
    return found
