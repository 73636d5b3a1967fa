"""Random days: any station with a horizon, and with staffing and rates by period where those have a meaning."""

import numpy as np

import queuecheck as qc
from tests.support.random_stations import any_station


def any_day(seed: int) -> qc.Queue:
    random, keys = np.random.default_rng(seed), any_station(seed)._arguments()
    keys["horizon"] = int(random.choice([3, 20, 60]))
    if seed % 3 == 0:  # what the recursion covers
        keys = {key: keys[key] for key in ("time", "arrivals", "service", "servers", "capacity", "patience", "horizon")}
    if keys["time"] == "continuous" and seed % 5 == 1:
        streams = [qc.Poisson([*random.choice([0.5, 3], 2), 0], every=2.5) for _ in range(keys["arrivals"].types)]
        keys["arrivals"] = qc.Superposition(streams, separate_types=True)
    if keys["servers"] != "infinite":
        counts = random.permutation([keys["servers"], *random.integers(0, keys["servers"] + 1, 3)])
        try:
            return qc.Queue(**keys | {"servers": {"counts": counts, "every": int(random.integers(1, 8))}})
        except qc.InvalidInputError:  # the combination is refused
            pass
    try:
        return qc.Queue(**keys)
    except qc.InvalidInputError:
        return any_day(seed + 1000)
