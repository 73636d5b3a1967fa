"""A small simulator of its own, into which a logic bug can be planted."""

import heapq
import itertools

import numpy as np
import pandas as pd

import queuecheck as qc
from tests.support.models import changed, mmc

SERVERS, ROOM, DEADLINE = 3, 7, 1.5
PLAIN = mmc(SERVERS, 0.8)
LIMITED = changed(PLAIN, capacity=ROOM)
IMPATIENT = changed(PLAIN, patience=qc.Patience(qc.Deterministic(DEADLINE), "waiting"))
RANKED = changed(
    PLAIN, arrivals=qc.Superposition([qc.Poisson(1.2), qc.Poisson(1.2)], separate_types=True), discipline="priority"
)

# Each bug, and the queue that the simulator is meant to be.
BUGS = {
    "a server too many": PLAIN,
    "a server too few": PLAIN,
    "last come, first served": PLAIN,
    "shortest service first": PLAIN,
    "one choice in 200 takes the second in line": PLAIN,
    "one freed server in 200 overlooks the line": PLAIN,
    "one arrival in 200 starts although all are busy": PLAIN,
    "a freed server pauses": PLAIN,
    "a line for each server": PLAIN,
    "one arrival in 500 vanishes": PLAIN,
    "the room leaves out those in service": LIMITED,
    "the room is one too small": LIMITED,
    "the deadline is ignored": IMPATIENT,
    "the deadline also ends a service": IMPATIENT,
    "who gave up still takes a server": IMPATIENT,
    "priorities are reversed": RANKED,
    "priorities are ignored": RANKED,
}


class Simulator:
    """The same seed gives the same customers, whatever the bug."""

    def __init__(self, queue, bug, rows, seed):
        random = np.random.default_rng(seed)
        self.queue, self.bug, self.dice = queue, bug, np.random.default_rng([seed, 1])
        self.arrival = np.cumsum(random.exponential(1 / queue.arrivals.rate, rows)).tolist()
        self.service, self.type = random.exponential(1, rows).tolist(), random.integers(queue.types, size=rows)
        self.start, self.leave, self.outcome = [np.nan] * rows, [np.nan] * rows, ["served"] * rows
        self.servers = SERVERS + (bug == "a server too many") - (bug == "a server too few")
        self.busy, self.line, self.events, self.order = [], [], [], itertools.count()

    def log(self):
        for i, time in enumerate(self.arrival):
            self.at(time, self.arrive, i)
        while self.events:
            self.now, _, action, i = heapq.heappop(self.events)
            action(i)
        columns = {"arrival": self.arrival, "service_start": self.start, "departure": self.leave}
        return pd.DataFrame(columns | {"type": self.type + 1, "outcome": self.outcome})

    def at(self, time, action, i):
        heapq.heappush(self.events, (time, next(self.order), action, i))

    def strikes(self, bug, once_in=1):
        return self.bug == bug and self.dice.integers(once_in) == 0

    def arrive(self, i):
        present = len(self.line) + (0 if self.strikes("the room leaves out those in service") else len(self.busy))
        room = (self.queue.capacity or np.inf) - self.strikes("the room is one too small")
        if present >= room or self.strikes("one arrival in 500 vanishes", 500):
            self.leave[i], self.outcome[i] = self.now, "rejected"
        elif self.strikes("one arrival in 200 starts although all are busy", 200):
            self.begin(i)
        else:
            self.line.append(i)
            if self.queue.patience and not self.strikes("the deadline is ignored"):
                self.at(self.now + DEADLINE, self.give_up, i)
            self.serve(None)

    def give_up(self, i):
        if i in self.line:
            self.leave[i], self.outcome[i] = self.now, "reneged"
            if not self.strikes("who gave up still takes a server"):
                self.line.remove(i)
        elif i in self.busy and self.strikes("the deadline also ends a service"):
            self.outcome[i] = "interrupted"
            self.finish(i)

    def serve(self, _):
        while len(self.busy) < self.servers and (candidates := self.candidates()):
            chosen = candidates[0]
            self.line.remove(chosen)
            self.begin(chosen)

    def candidates(self):
        """In the order in which a free server would take them."""
        if self.strikes("last come, first served"):
            return self.line[::-1]
        if self.strikes("shortest service first"):
            return sorted(self.line, key=self.service.__getitem__)
        if self.strikes("one choice in 200 takes the second in line", 200):
            return self.line[1:] or self.line
        if self.strikes("a line for each server"):
            return [i for i in self.line if all((i - other) % SERVERS for other in self.busy)]
        if self.strikes("priorities are ignored") or self.queue.discipline == "fcfs":
            return self.line
        return sorted(self.line, key=self.type.__getitem__, reverse=self.bug == "priorities are reversed")

    def begin(self, i):
        self.busy.append(i)
        if self.outcome[i] == "served":
            self.start[i] = self.now
        self.at(self.now + self.service[i], self.finish, i)

    def finish(self, i):
        if i not in self.busy:
            return
        self.busy.remove(i)
        if self.outcome[i] != "reneged":
            self.leave[i] = self.now
        if self.strikes("a freed server pauses"):
            self.at(self.now + 0.3, self.serve, None)
        elif not self.strikes("one freed server in 200 overlooks the line", 200):
            self.serve(None)


def planted(bug, rows, seed):
    """The log with the bug, and the log that the same customers give without it."""
    return Simulator(BUGS[bug], bug, rows, seed).log(), Simulator(BUGS[bug], None, rows, seed).log()


def largest_change(wrong, right):
    """Of any time; infinite if an outcome changes."""
    if not wrong.outcome.equals(right.outcome):
        return np.inf
    times = ["service_start", "departure"]
    return float((wrong[times] - right[times]).abs().max().max())
