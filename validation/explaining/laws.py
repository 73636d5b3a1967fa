"""Laws and processes, in words and as letters of Kendall's notation."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from queuecheck.model import distributions as laws
from queuecheck.model import processes
from queuecheck.model.distributions import Distribution
from queuecheck.model.frozen import Time
from queuecheck.model.processes import Process

_LETTERS = {"exponential": "M", "geometric": "Geo", "deterministic": "D", "ph": "PH", "me": "ME", "uniform": "U"}
_NAMES = {"ph": "phase-type", "me": "matrix-exponential", "pmf": "tabulated", "pareto": "Pareto", "weibull": "Weibull"}


class Named(NamedTuple):
    letter: str
    words: str


def short(value: float) -> str:
    return f"{value:,.0f}" if 1e4 <= value < 1e9 else f"{value:.4g}"


def counted(count: float, noun: str) -> str:
    return f"{short(count)} {noun}{'' if count == 1 else 's'}"


def duration(value: float, time: Time) -> str:
    return counted(value, "slot") if time == "discrete" else short(value)


def named_law(law: Distribution, time: Time) -> Named:
    """The words follow "is", as in "service is exponential with mean 2"."""
    letter, name = _LETTERS.get(law.kind, "G"), _NAMES.get(law.kind, law.kind)
    mean = duration(law.mean, time)
    if isinstance(law, laws.Deterministic):
        return Named(letter, f"always {mean}")
    if isinstance(law, laws.Exponential | laws.Geometric):
        return Named(letter, f"{name} with mean {mean}")
    if isinstance(law, laws.Erlang):
        letter, name = f"E{law.phases}", f"Erlang-{law.phases}"
    elif isinstance(law, laws.Hyperexponential):
        letter = f"H{len(law.rates)}"
    variance = law.moment(2) - law.mean**2
    spread = "infinite variance" if math.isinf(variance) else f"sd {short(math.sqrt(max(variance, 0)))}"
    return Named(letter, f"{name} with mean {mean} and {spread}")


def shared_letter(letters: Iterable[str]) -> str:
    """One letter for the laws of several types or steps."""
    distinct = set(letters)
    if len(distinct) == 1:
        return distinct.pop()
    return "PH" if all(letter in ("M", "Geo", "PH") or letter[0] in "EH" for letter in distinct) else "G"


def named_process(process: Process, time: Time) -> Named:
    """The words follow "is" or "are", as in "arrivals are Poisson"."""
    slotted = "D-" if time == "discrete" else ""
    types = f"[{process.types}]" if not isinstance(process, processes.SemiMarkov) and process.types > 1 else ""
    if isinstance(process, processes.Poisson):
        return Named("M", "Poisson")
    if isinstance(process, processes.Bernoulli):
        return Named("Geo", "Bernoulli")
    if isinstance(process, processes.Renewal):
        gap = named_law(process.gap, time)
        return Named("GI" if gap.letter == "G" else gap.letter, f"a renewal process (each gap is {gap.words})")
    if isinstance(process, processes.MMAP):
        batches = ", some in batches" if process.batches else ""
        if len(process.D0) == 1 and time == "continuous" and not batches:
            return Named("M", "Poisson")
        return Named(f"{slotted}MMAP{types}", f"a Markovian process of {counted(len(process.D0), 'phase')}{batches}")
    if isinstance(process, processes.MAP):
        return Named(f"{slotted}MAP", f"a Markovian process of {counted(len(process.D0), 'phase')}")
    if isinstance(process, processes.RAP):
        return Named("RAP", f"a rational process of order {len(process.D0)}")
    if isinstance(process, processes.SemiMarkov):
        return Named("SM", f"a semi-Markov process of {counted(process.D[0].shape[1], 'phase')}")
    if isinstance(process, processes.Superposition):
        return _merged(process, time, f"{slotted}MMAP{types}" if types or slotted else "MAP")
    return Named("G", process.kind)


def _merged(process: processes.Superposition, time: Time, markovian: str) -> Named:
    streams = [named_process(stream, time) for stream in process.streams]
    letters, count = {stream.letter for stream in streams}, counted(len(streams), "merged stream")
    if letters == {"M"}:
        return Named("M", f"Poisson ({count})")
    is_markovian = all("MAP" in letter or shared_letter([letter, "PH"]) == "PH" for letter in letters)
    each = f" (each {streams[0].words})" if len(set(streams)) == 1 else ""
    return Named(markovian if is_markovian else "G", count + each)
