"""Matrices and vectors kept in CSV, xlsx, NumPy and MATLAB files."""

import io
import math
import re
from pathlib import Path

import numpy as np

from queuecheck.model import limits, values
from queuecheck.model.errors import InvalidInputError, QueueCheckError, located, unknown
from queuecheck.model.expressions import NAME, Parameters
from queuecheck.model.values import Array
from queuecheck.reading import files


def read_matrix(path: Path, variable: str | None, parameters: Parameters) -> Array:
    with located(path):
        if path.suffix.lower() not in (".npy", ".mat"):
            return values.array(_cells(files.read_table(path), parameters), parameters)
        stream = io.BytesIO(files.read_bytes(path))
        try:
            found = _npy(stream) if path.suffix.lower() == ".npy" else _mat(stream, variable)
        except QueueCheckError:
            raise
        except Exception as error:  # a damaged binary file can raise nearly anything in these readers
            raise InvalidInputError(f"is not a readable {path.suffix} file of numbers ({error})") from None
        return values.array(found)


def _npy(stream: io.BytesIO) -> Array:
    major, _ = np.lib.format.read_magic(stream)
    read_header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    limits.require("the count of numbers", math.prod(read_header(stream)[0]), limits.NUMBERS_IN_FIELD)
    stream.seek(0)
    return np.load(stream, allow_pickle=False)


def _mat(stream: io.BytesIO, variable: str | None) -> Array:
    from scipy.io import loadmat, whosmat

    if stream.getvalue().startswith(b"MATLAB 7.3"):
        raise InvalidInputError("is in MATLAB's 7.3 format; save it with -v7")
    shapes = {name: shape for name, shape, _ in whosmat(stream)}
    if variable is None and len(shapes) != 1:
        raise InvalidInputError(f'holds {", ".join(shapes) or "nothing"}; choose one with variable = "..."')
    variable = variable or next(iter(shapes))
    if variable not in shapes:
        raise unknown("variable", variable, shapes)
    limits.require("the count of numbers", math.prod(shapes[variable]), limits.NUMBERS_IN_FIELD)
    return loadmat(stream, variable_names=[variable])[variable]


def _cells(table: files.Table, parameters: Parameters) -> list[list[str]]:
    """The block of numbers, without titles, a header, row labels or empty margins."""

    def is_text(cell: str) -> bool:
        words = set(re.findall(rf"(?<![\w.]){NAME}", cell)) - {*parameters, "sqrt", "exp", "log"}
        return bool({word.lower() for word in words} - {"nan", "inf"})

    rows = list(table.rows)
    header: list[str] = []
    while rows and (all(is_text(cell) for cell in rows[0][1] if cell) or any(map(is_text, rows[0][1][1:]))):
        if not all(is_text(cell) for cell in rows[0][1] if cell) and len(rows[0][1]) == len(rows[-1][1]):
            break  # numbers and words mixed, at full width: a damaged row, not a title
        header = rows.pop(0)[1]
    if not rows:
        raise InvalidInputError("holds no numbers")
    width = max(len(cells) for _, cells in rows)
    limits.require("the count of numbers", width * len(rows), limits.NUMBERS_IN_FIELD)
    grid = [cells + [""] * (width - len(cells)) for _, cells in rows]
    columns = [j for j in range(width) if any(row[j] for row in grid)]
    counting = [[str(i + first) for i in range(len(grid) - 1)] for first in (0, 1)]
    if (
        len(grid) > 1
        and [cell for cell in grid[0] if cell] in counting
        and len(columns) - (not grid[0][0]) == len(grid) - 1
    ):
        header, grid, rows = grid[0], grid[1:], rows[1:]  # pandas numbers its columns
    unnamed = header[:1] == [""] and columns[0] == 0
    if len(columns) > 1 and (unnamed or all(is_text(row[columns[0]]) for row in grid)):
        columns = columns[1:]
    for (line, _), row in zip(rows, grid, strict=True):
        for j in columns:
            if not row[j] or is_text(row[j]):
                found = f"holds {row[j]!r}" if row[j] else "is empty, so the rows differ in length"
                raise InvalidInputError(f"line {line}, column {j + 1} {found}; expected a number")
            if re.fullmatch(r"\([\d.,]+\)", row[j]):
                raise InvalidInputError(
                    f"line {line}, column {j + 1} holds {row[j]!r}, which may be a negative; write it with a minus"
                )
    mark = files.decimal_mark((row[j] for row in grid for j in columns), table.delimiter)
    return [[files.plain_number(row[j], mark) for j in columns] for row in grid]
