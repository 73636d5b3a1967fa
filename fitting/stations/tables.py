"""Fitted objects as the tables of a scenario file: rounded to be read, with their sums still exact."""

from pathlib import Path
from typing import TypeAlias

import numpy as np

from queuecheck.fitting.stations.speeds import Speeds
from queuecheck.model.distributions import PH, PMF, Distribution, Hyperexponential
from queuecheck.model.forms import periods_of
from queuecheck.model.processes import MAP, MMAP, Poisson, Process, Renewal, Superposition
from queuecheck.model.queue import Queue
from queuecheck.model.system import INFINITE
from queuecheck.model.values import Array
from queuecheck.reading import kinds
from queuecheck.validation.logs.rules import Rules

Value: TypeAlias = "str | bool | float | list[Value] | dict[str, Value]"
Table: TypeAlias = dict[str, Value]

_RATE_DIGITS, _DIGITS, _EXACT_DIGITS = 4, 6, 15


def table_of(model: Distribution | Process) -> Table:
    fields: Table
    match model:
        case Poisson() if periods := periods_of(model):
            fields = {"rate": _rounded(np.array(periods.values), _RATE_DIGITS).tolist(), "every": periods.every}
        case Poisson():
            fields = {"rate": _rounded(model.rate).tolist()}
        case Renewal():
            fields = {"gap": table_of(model.gap)}
        case Superposition():
            fields = {"separate_types": model.separate_types, "streams": [table_of(part) for part in model.streams]}
        case MAP():
            D1 = _rounded(model.D1)
            fields = {"D0": _generator(model.D0, D1.sum(axis=1)), "D1": D1.tolist()}
        case MMAP():
            D = _rounded(np.array([*model.D, *(batch.D for batch in model.batches)]))
            fields = {"D0": _generator(model.D0, D.sum(axis=(0, 2)))}
            if model.batches:
                pairs = zip(model.batches, D, strict=True)
                fields["batches"] = [{"types": list(batch.types), "D": matrix.tolist()} for batch, matrix in pairs]
            else:
                fields["D"] = D.tolist()
        case PH():
            exits = -model.T.sum(axis=1)
            exits[exits < -1e-13 * np.diag(model.T)] = 0
            fields = {"alpha": _probabilities(model.alpha), "T": _generator(model.T, _rounded(exits))}
        case Hyperexponential():
            fields = {"probabilities": _probabilities(model.probabilities), "rates": _rounded(model.rates).tolist()}
        case PMF():
            fields = {"values": _rounded(model.values).tolist(), "probabilities": _probabilities(model.probabilities)}
        case _:
            given = {name: value for name, value in model.to_dict().items() if name != "kind" and value is not None}
            fields = {name: _rounded(value).tolist() for name, value in given.items()}
    return {"kind": model.kind, **fields}


def queue_of(
    arrivals: Table, service: list[Table], patience: list[Table], rules: Rules, speeds: Speeds, horizon: float | None
) -> Queue:
    """Built as a file's tables are, so that the queue is the very one that the written file gives."""
    shifts = rules.shifts and {"counts": rules.shifts.staffing.values, "every": rules.shifts.staffing.every}
    builder = kinds.Builder({}, Path())
    return Queue(
        time="continuous",
        arrivals=builder.each("arrivals", arrivals, kinds.ARRIVALS),
        service=builder.each("service", service, kinds.SERVICES),
        patience=builder.each("patience", patience, None) if patience else None,
        servers=shifts or ("infinite" if rules.servers == INFINITE else rules.servers),
        horizon=horizon,
        capacity=rules.capacity,
        discipline=rules.discipline,
        baulking=rules.baulking or None,
        speeds=speeds.by_server or None,
        speed_by_busy=speeds.by_busy or None,
    )


def _rounded(values: Array | float, digits: int = _DIGITS) -> Array:
    return np.reshape([float(f"{value:.{digits}g}") for value in np.ravel(values)], np.shape(values))


def _probabilities(weights: Array) -> Value:
    rounded = _rounded(weights)
    rounded[np.argmax(rounded)] += 1 - rounded.sum()
    return _rounded(rounded, _EXACT_DIGITS).tolist()


def _generator(matrix: Array, leaving: Array) -> Value:
    """The matrix rounded, with the diagonal that balances its other entries and the rates of ``leaving``."""
    moves = _rounded(matrix - np.diag(np.diag(matrix)))
    return _rounded(moves - np.diag(moves.sum(axis=1) + leaving), _EXACT_DIGITS).tolist()
