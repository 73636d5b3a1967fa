"""No command overwrites one of its inputs, or a file that queuecheck did not write.

Our files are known by how they begin, which is the same in every release. See "Existing files" in
docs/reference/commands.md.
"""

import math
import os
import re
import struct
from collections.abc import Collection, Iterable
from pathlib import Path

from queuecheck.model.errors import InvalidInputError
from queuecheck.reports import atomic

_HEAD_BYTES = 65_536  # how much of a file is examined; chosen to hold any header of ours

# A pattern for each kind of text that we write. The starter file of ``init`` is not among them,
# since it is there to be edited. Version control may have changed the line ends.
_TEXT_BEGINNINGS = (
    # report.html, and the report of a fit
    rb'\s*<!doctype html>\s*<html lang="en">\s*<head>\s*'
    rb"(<(meta|link) [^>]*>\s*)*<title>queuecheck: ",
    # summary.md
    rb"# queuecheck: (PASS|FAIL|INCONCLUSIVE|ERROR)\r?\n",
    # junit.xml
    rb'<\?xml [^>]*>\s*<testsuites name="queuecheck"',
    # checks.csv
    rb"scenario,parameters,metric,source,expected,estimate,low,high,verdict,",
    # results.json, which a formatter may have indented
    rb'\{\s*"format":\s*\d+,\s*"verdict":\s*"\w+",\s*"scenarios":',
    # the scenario of a fit
    rb"# Fitted by queuecheck to ",
    # --csv
    rb"scenario,(.+,)?metric,(value|estimate,low,high,note)\r?\n",
    # --records. Users' logs may have these columns too, so even the line end must be ours.
    rb"(replication,)?(customer,station,)?arrival,service_start,departure,type,outcome"
    rb"(,paused)?(,time_blocked)?\n",
)

# A plot carries no mark of ours. It is known as a figure of matplotlib's whose size is that of a
# grid of our panels. These are the released sizes, which must stay here if figures.py changes.
_PANEL_WIDTH = 4.6  # in inches
_PANEL_HEIGHT = 3.3
_PIXELS_PER_INCH = 130
_POINTS_PER_INCH = 72
_SIZE_TOLERANCE = 0.01  # in inches; a PNG's size is cut to whole pixels
_PNG_SIZE = re.compile(rb"\x89PNG.{8}IHDR(.{8}).{0,40}Software\0Matplotlib", re.DOTALL)
_SVG_SIZE = re.compile(
    rb'<\?xml .*? viewBox="0 0 (\d+\.?\d*) (\d+\.?\d*)".*?<g id="figure_1">', re.DOTALL
)
_PDF_SIZE = re.compile(
    # The second line is the comment with which matplotlib marks a PDF as binary.
    rb"%PDF-[\d.]+\n%\xac\xdc \xab\xba\n.*?/MediaBox \[ 0 0 (\d+\.?\d*) (\d+\.?\d*) \]",
    re.DOTALL,
)


def require_replaceable(outputs: Iterable[Path], inputs: Collection[Path] = ()) -> None:
    """Refuse to go on if writing the ``outputs`` would lose a file, or one of them another."""
    earlier_outputs: list[Path] = []
    for path in outputs:
        if any(is_same_file(path, earlier) for earlier in earlier_outputs):
            raise InvalidInputError(
                f"two outputs would be written to {path}; give each its own name"
            )
        earlier_outputs.append(path)
        reason = reason_to_keep(path, inputs)
        if reason:
            raise InvalidInputError(f"cannot write to {path}: {reason}")


def reason_to_keep(path: Path, inputs: Collection[Path] = ()) -> str | None:
    """Why the path must not be written, with a remedy. None if it is free, empty or ours."""
    for input_path in inputs:
        if is_same_file(path, input_path):
            return f"that would replace the input {input_path}; choose another place"
    # In "new/../a.csv", the folder "new" may be created only later.
    target = Path(os.path.realpath(path))
    with atomic.explain_write_errors(path):
        if not target.exists() and not path.is_symlink():
            return None
        if target.is_dir():
            return "it is a folder; choose another place"
        if not target.is_file():
            return "it is not an ordinary file; choose another place"
        if target.stat().st_size == 0 or is_ours(target):
            return None
    return "it exists, and is not an output of queuecheck; remove it or choose another place"


def is_same_file(first: Path, second: Path) -> bool:
    """Whether two paths lead to one file, which need not exist yet."""
    try:
        first_target = os.path.realpath(first)
        second_target = os.path.realpath(second)
        return first_target == second_target or os.path.samefile(first_target, second_target)
    except (OSError, ValueError):  # one of them is missing, or is no possible path
        return False


def is_ours(path: Path) -> bool:
    """Whether this is a readable file that begins as one of queuecheck's outputs does."""
    if not os.path.isfile(path):
        return False
    try:
        with path.open("rb") as stream:
            head = stream.read(_HEAD_BYTES)
    except OSError:
        return False
    return any(re.match(pattern, head) for pattern in _TEXT_BEGINNINGS) or _is_our_plot(head)


def _is_our_plot(head: bytes) -> bool:
    """Whether a file that begins with these bytes is a grid of our panels."""
    if match := _PNG_SIZE.match(head):
        width, height = (pixels / _PIXELS_PER_INCH for pixels in struct.unpack(">II", match[1]))
    elif match := _SVG_SIZE.match(head) or _PDF_SIZE.match(head):
        width, height = (float(points) / _POINTS_PER_INCH for points in match.groups())
    else:
        return False
    return _is_multiple(width, _PANEL_WIDTH) and _is_multiple(height, _PANEL_HEIGHT)


def _is_multiple(length: float, panel_length: float) -> bool:
    return math.isfinite(length) and abs(math.remainder(length, panel_length)) < _SIZE_TOLERANCE
