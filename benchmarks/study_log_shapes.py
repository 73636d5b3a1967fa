"""False alarms on right logs of every shape, and the power against slips that keep the rules.

Name one part to run it alone, alarms or slips, and then the number of seeds. ``judge_right_logs(seed)`` repeats a seed
of the alarms, and ``right_logs(seed)`` gives its model and its logs.
"""

import sys
import warnings
from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

import queuecheck as qc
from benchmarks.harness import over_seeds, table
from benchmarks.study_logs import ALPHA, random_station
from queuecheck.model.queue import as_system
from tests.support import log_shapes, logs, network_logs
from tests.support.random_days import any_day, any_network_day
from tests.support.random_networks import any_network
from tests.support.slips import SLIPS

Model = qc.Queue | qc.Network

MIN_ROWS, MAX_ROWS = 300, 5000
WARM_UP = 0.2  # as a fraction of a run
FAMILIES = {
    "station": random_station,
    "day": any_day,
    "open network": lambda seed: any_network(3 * seed + 2),
    "closed network": lambda seed: any_network(3 * seed),
    "network's day": any_network_day,
}


class RightLog(NamedTuple):
    omission: str  # the way of leaving people out
    style: str
    table: pd.DataFrame


class Judgement(NamedTuple):
    seed: int
    family: str
    omission: str
    style: str
    verdict: str  # or "refused", or "crashed"
    note: str

    @property
    def shape(self) -> str:
        return log_shapes.STYLES[self.style].shape


def family_of(seed: int) -> str:
    return list(FAMILIES)[seed % len(FAMILIES)]


def simulate_visits(model: Model, seed: int) -> pd.DataFrame:
    """One run or many. A model with a horizon has as many days as its rows take."""
    random = np.random.default_rng(seed)
    rows = round(MIN_ROWS * (MAX_ROWS / MIN_ROWS) ** random.random())
    is_day = as_system(model).has_horizon
    runs = 1 if is_day else random.choice([1, 1, 3, 10])
    if runs == 1:
        visits = network_logs.own_log(model, rows, seed)
    else:
        tables = [network_logs.own_log(model, rows // runs, seed * 10 + run) for run in range(runs)]
        visits = pd.concat([run.assign(replication=number) for number, run in enumerate(tables)], ignore_index=True)
    is_closed = isinstance(model, qc.Network) and bool(model.population)
    return log_shapes.with_journeys(visits, is_drained=is_day, is_closed=is_closed)


def omissions(visits: pd.DataFrame, horizon: float | None) -> dict[str, pd.DataFrame]:
    """What each way of leaving people out keeps. A run stops at its horizon, or else at its last arrival."""
    run = visits.get("replication", pd.Series(0, index=visits.index))
    stop = horizon or visits.groupby(run).arrival.transform("max")
    has_finished = visits.departure < stop
    has_left = (visits.leaves & has_finished).groupby([run, visits.customer]).transform("any")
    end_of_wait = visits.service_start.fillna(visits.departure)  # a lost customer's row is written on leaving

    def written_at(time: pd.Series, is_kept: pd.Series) -> pd.DataFrame:
        order = np.lexsort((time[is_kept], run[is_kept]))
        return visits[is_kept].iloc[order]

    kept = {
        "whole": visits,
        "finished the visit": written_at(visits.departure, has_finished),
        "left the network": visits[has_left],
        "warm-up, by arrival": visits[visits.arrival >= WARM_UP * stop],
        "warm-up, by departure": written_at(visits.departure, has_finished & (visits.departure >= WARM_UP * stop)),
        "written as service starts": written_at(end_of_wait, end_of_wait < stop),
        "only those served": visits[visits.outcome == "served"],
    }
    # These would repeat another way's log.
    if "station" not in visits:
        del kept["left the network"]
    if len(kept["only those served"]) == len(visits):
        del kept["only those served"]
    return {name: rows for name, rows in kept.items() if len(rows)}


def right_logs(seed: int) -> tuple[Model, list[RightLog]]:
    """A random model, and its visits with each omission, in a random style of each shape that can hold them."""
    model = FAMILIES[family_of(seed)](seed // len(FAMILIES))
    if isinstance(model, qc.Queue) and logs.starves(model):
        return model, []
    if isinstance(model, qc.Network) and model.time == "discrete":  # the check of a network's log does not cover it
        return model, []
    try:
        visits = simulate_visits(model, seed)
    except qc.TooLargeError:  # somebody in the run never leaves, so there is no log to judge
        return model, []
    random = np.random.default_rng(seed)
    written = []
    for omission, kept in omissions(visits, model.horizon).items():
        for shape in log_shapes.SHAPES:
            if styles := log_shapes.styles_for(kept, shape):
                style = str(random.choice(styles))
                written.append(RightLog(omission, style, log_shapes.in_style(kept, style, seed=seed)))
    return model, written


def judge(model: Model, log: pd.DataFrame) -> tuple[str, str]:
    """The verdict, and the first note or else the error."""
    try:
        result = qc.validate(model, trace=log, alpha=ALPHA, jobs=1).scenarios[0]
    except qc.QueueCheckError as error:
        return "refused", str(error)
    except Exception as error:  # one crash should not cost the rest of a long study
        return "crashed", repr(error)
    if result.error:
        return "refused", result.error
    return result.verdict, result.notes[0] if result.notes else ""


def judge_right_logs(seed: int) -> list[Judgement]:
    with warnings.catch_warnings(action="ignore", category=qc.QueueCheckWarning):
        model, written = right_logs(seed)
        return [Judgement(seed, family_of(seed), log.omission, log.style, *judge(model, log.table)) for log in written]


def _counts_by(field: str, judgements: list[Judgement]) -> Iterator[list[object]]:
    counts: dict[str, Counter[str]] = {}
    for judgement in judgements:
        counts.setdefault(getattr(judgement, field), Counter())[judgement.verdict] += 1
    for name, verdicts in counts.items():
        yield [name, verdicts.total(), verdicts["fail"], verdicts["refused"], verdicts["crashed"]]


def alarms(seeds: int = 100) -> None:
    """The logs of one seed share their visits, so a failure by chance tends to come in all of them."""
    judgements = [judgement for of_seed in over_seeds(judge_right_logs, range(seeds)) for judgement in of_seed]
    for field in ("shape", "omission", "family"):
        table([field, "logs", f"failed at alpha {ALPHA}", "refused", "crashed"], _counts_by(field, judgements))
    print()
    for seed, family, omission, style, verdict, note in judgements:
        if verdict in ("fail", "refused", "crashed"):
            print(f"seed {seed} ({family}; {omission}; {style}) {verdict}: {note}")


def judge_slip(name: str, seed: int) -> tuple[float, float, bool]:
    """The mean wait with the slip and without it, and whether the log with it fails."""
    slip = SLIPS[name]
    log = slip.log(seed)
    verdict = qc.validate(slip.scenario, trace=log, jobs=1).verdict
    return slip.mean_wait(log), slip.mean_wait(slip.right_log(seed)), verdict == "fail"


def slips(seeds: int = 20) -> None:
    def row(name: str) -> list[str]:
        waits, right_waits, failures = zip(*over_seeds(partial(judge_slip, name), range(seeds)), strict=True)
        place = f" at {SLIPS[name].station}" if SLIPS[name].station else ""
        return [name, f"{sum(waits) / sum(right_waits) - 1:+.0%}{place}", f"{sum(failures)} of {seeds}"]

    table(["slip", "change of the mean wait", "failed"], map(row, SLIPS))


if __name__ == "__main__":
    for part in (alarms, slips):
        if part.__name__ in sys.argv[1:2] or not sys.argv[1:]:
            part(*map(int, sys.argv[2:]))
