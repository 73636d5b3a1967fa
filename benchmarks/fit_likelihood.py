"""`fit_ph` and `fit_map` with an order, beside BuTools' EM: python -m benchmarks.fit_likelihood FILE_OF_GAPS

Both results are scored by the same code, from the definition of the likelihood.
"""

import sys
import time
import warnings
from importlib import import_module
from types import SimpleNamespace

import numpy as np

import queuecheck as qc
from benchmarks.harness import table
from queuecheck.fit_api import fit_map, fit_ph
from tests.support.traces import log_likelihood

# The kind, its order, and how many of the gaps. BuTools would need over half an hour for a MAP of a million.
CASES = (
    ("PH", 3, 50_000),
    ("PH", 5, 50_000),
    ("PH", 8, 50_000),
    ("PH", 5, None),
    ("MAP", 3, 50_000),
    ("MAP", 5, 10_000),
)

# BuTools imports IPython only to clear the screen when it is verbose.
sys.modules.setdefault("IPython.display", SimpleNamespace(clear_output=None))
PEER = import_module("line_solver.lib.thirdparty.butools.fitting")


def butools(kind: str, gaps: np.ndarray, order: int) -> qc.PH | qc.MAP:
    if kind == "PH":
        alpha, T, _ = PEER.PHFromTrace(gaps, order)
        return qc.PH(np.ravel(alpha), np.asarray(T))
    D0, D1, _ = PEER.MAPFromTrace(gaps, order)
    return qc.MAP(np.asarray(D0), np.asarray(D1))


def row(kind: str, order: int, gaps: np.ndarray) -> list[object]:
    start = time.process_time()
    ours = fit_ph(gaps, order) if kind == "PH" else fit_map(gaps, order)
    middle = time.process_time()
    theirs = butools(kind, gaps, order)
    our_seconds, their_seconds = middle - start, time.process_time() - middle
    scores = [f"{log_likelihood(model, gaps):.5f}" for model in (ours, theirs)]
    times = [f"{our_seconds:.2f}", f"{their_seconds:.2f}", f"{their_seconds / our_seconds:.3g}"]
    return [f"{kind}({order})", f"{len(gaps):,}", *scores, *times]


if __name__ == "__main__":
    warnings.simplefilter("ignore", qc.QueueCheckWarning)  # that the likeliest process misses the waits
    trace = np.loadtxt(sys.argv[1])
    fit_map(trace[:1000], 2)  # loads the compiled kernels
    header = ["fit", "gaps", "log-likelihood", "BuTools'", "CPU s", "BuTools'", "times as fast"]
    table(header, (row(kind, order, trace[:count]) for kind, order, count in CASES))
