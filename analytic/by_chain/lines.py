"""The state of one station. Customers stand in lines, and a line is stored as runs of equal customers."""

from typing import NamedTuple

FRESH = -1  # the phase of a service that has not started
HELD = -2  # the phase of a service that has ended, while the next station has no room
WORKING = -1  # the repair phase of a server that is not under repair


class Job(NamedTuple):
    """All that the chain knows of a customer."""

    kind: int
    phase: int = FRESH
    seat: int = 0  # the group of interchangeable servers that serves it
    repair: int = WORKING


Line = tuple[tuple[Job, int], ...]


class State(NamedTuple):
    serving: Line
    waiting: Line  # in the order in which they would be served
    memory: int  # of correlated service, while the server is idle
    wear: tuple[int, ...]  # by seat: the phase of the time to failure, if that has several


def length(line: Line) -> int:
    total = 0
    for _, count in line:
        total += count
    return total


def count_of(kind: int, line: Line) -> int:
    total = 0
    for job, count in line:
        if job.kind == kind:
            total += count
    return total


def joined(front: Line, back: Line) -> Line:
    if front and back and front[-1][0] == back[0][0]:
        return (*front[:-1], (back[0][0], front[-1][1] + back[0][1]), *back[1:])
    return front + back


def inserted(line: Line, i: int, job: Job) -> Line:
    """With one more customer, just before run i."""
    return joined(joined(line[:i], ((job, 1),)), line[i:])


def without(line: Line, i: int, merge: bool = True) -> Line:
    """With one customer fewer in run i. Without ``merge``, equal runs that come to meet stay apart."""
    job, count = line[i]
    if count > 1:
        return (*line[:i], (job, count - 1), *line[i + 1 :])
    return joined(line[:i], line[i + 1 :]) if merge else line[:i] + line[i + 1 :]
