"""One scenario's replications, added round by round, and the reasons not to trust them."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from queuecheck.model.metrics import Metric
from queuecheck.model.notes import Reason, reason_of
from queuecheck.model.queue import outline_of, system_of
from queuecheck.model.scenario import Scenario
from queuecheck.simulation.drawing.relaxation import relaxation_of
from queuecheck.simulation.measuring.network.accumulators import NetworkPlan
from queuecheck.simulation.measuring.plan import Plan
from queuecheck.simulation.measuring.tally import Tally
from queuecheck.simulation.networks.replications import NetworkSimulator
from queuecheck.simulation.replications import Replication, Simulator
from queuecheck.simulation.workers import Workers
from queuecheck.validation.settings import Settings
from queuecheck.validation.statistics.controls import FEWEST_FOR_CONTROLS
from queuecheck.validation.statistics.network_tails import NetworkUnseen
from queuecheck.validation.statistics.run_ends import cycle_length, error_at_the_ends
from queuecheck.validation.statistics.sample import Sample
from queuecheck.validation.statistics.unseen import Unseen

GRACE = 100_000  # customers beyond the budget, so that even the smallest pays for a pilot and for estimates
_FEWEST, _MOST = 32, 128  # replications in a run; between these, each spans _MEMORIES_EACH, and is worth opening
_MEMORIES_EACH = 15
_MOST_PIECES = 64  # of a replication, where periodic streams make each run keep a level of its own
_SHORTEST_PIECE = 256  # customers
_MOST_RESTARTS = 3
_BEYOND_ANY_BUDGET = 10**11  # customers in one warm-up
_STAGGER = 61  # different lengths of warm-up: a prime, so that it shares no period with the queue
_CYCLES_TO_OPEN_IN = 4  # where a cycle is known; that turns all but an eighth of the error at the ends into noise
_SECONDS_FOR_A_CUSTOMER = {"simpy": 1.5e-5, "compiled": 7e-8, "auto": 7e-8}  # rough; only for the size of tasks
_SECONDS_FOR_A_TASK = 0.15  # long beside the cost of sending it, and short for the progress bar and the time limit
_CUSTOMERS_FOR_A_RUN = 6000  # what opening a run costs, in compiled customers
_WORTH_A_REPLAY = 1_000_000  # customers; beside so many, a thorough comparison of the engines costs little
_APART = 5  # standard errors; further apart than this, two means do not differ by chance
_ALIKE = 1e-3  # relative; closer than this, it does not matter whether they do
_FINE_ENOUGH = 1e-3  # of the shortest mean service: the coarsest that the clock may get in the course of a run


def is_beyond_any_budget(doubt: str | None) -> bool:
    """Whether more customers would leave this doubt as it is."""
    return reason_of(doubt) in (Reason.REGIMES, Reason.IN_STEP)


class Experiment:
    """Making one runs the pilot. Nothing about it depends on the workers, so neither do the results.

    ``work`` bounds all the customers that are simulated, in pilot, warm-ups and replications. It is the settings'
    budget, and ``GRACE``, unless it is given. In a network every visit counts as a customer.
    """

    def __init__(
        self, scenario: Scenario, wanted: Iterable[Metric], settings: Settings, workers: Workers, work: int = 0
    ) -> None:
        self.station, self._workers = outline_of(scenario.queue), workers
        self._system, work = system_of(scenario.queue), work or settings.budget + GRACE
        self._stations, self._wanted, self._is_replayed = self._system.stations, list(wanted), False
        kind = Simulator if self._system.is_lone else NetworkSimulator
        self.simulator: Simulator | NetworkSimulator = kind(
            self._system, settings.seed, scenario.label, settings.engine
        )
        self.narrow(self._wanted)
        self.pilot = self.simulator.pilot(work // 3)
        self.unseen = (
            Unseen(self.station, self.simulator.streams.busy_servers, self.pilot.episode)
            if isinstance(self.simulator, Simulator)
            else NetworkUnseen(self._system, self.pilot.episode)
        )
        self.pace, self.laws = self.pilot.pace, self.pilot.laws
        self._cycle = cycle_length(self._system, self.pace.memory)
        self._relaxation, self._start_lasts = relaxation_of(self._system), 0
        relaxing = self._relaxation.time * sum(station.arrivals.rate for station in self._stations)
        if relaxing < _BEYOND_ANY_BUDGET:
            self._start_lasts = math.ceil(relaxing)  # in customers
        else:
            self.pilot = replace(self.pilot, doubt=Reason.IN_STEP.note(f"{{}}: {self._relaxation.cause}"))
        self.warm_up = max(self.pace.warm_up, 10 * self._plan.longest_lag, self._start_lasts)
        self.left = work - self.pilot.spent
        self._seed = settings.seed
        self._stagger = max(_STAGGER, min(math.ceil(_CYCLES_TO_OPEN_IN * self._cycle), self.left // (4 * _MOST)))
        self.tallies: list[Tally] = []
        self._replications: list[Replication] = []
        self.customers = self._started = self._restarts = 0

    def least(self, memories: int) -> int:
        """The shortest run that spans this many memories, and sees the rarest inputs often enough."""
        return math.ceil(memories * max(self.pace.memory, self.simulator.streams.slowness / 5))

    def work_for(self, customers: int) -> int:
        """About what it takes in all to measure so many."""
        return self.pilot.spent + customers + self._count(customers) * (self.warm_up + self._stagger)

    def grow(self, total: int, whole: bool = False) -> Sample:
        """Add replications until ``total`` customers are measured, or the work is spent.

        With ``whole``, that many are measured in any case, and it is the warm-up that gives way.
        """
        if total >= _WORTH_A_REPLAY:
            self.replay()
        batch = self._next_round(total, whole)
        work = sum(run.customers + run.pieces * run.warm_up for run in batch)
        opening = sum(run.pieces for run in batch) * _CUSTOMERS_FOR_A_RUN * _SECONDS_FOR_A_CUSTOMER["compiled"]
        seconds = work * _SECONDS_FOR_A_CUSTOMER[self.simulator.engine] + opening
        task_count = max(self._workers.count, seconds / _SECONDS_FOR_A_TASK)
        step = max(math.ceil(len(batch) / task_count), 1)
        tasks = [partial(self._replicate, batch[i : i + step]) for i in range(0, len(batch), step)]
        # A round that the time limit cuts short leaves nothing behind.
        self.tallies = self.tallies + [tally for tallies in self._workers.map(tasks, seconds) for tally in tallies]
        self._replications += batch
        self.customers += sum(run.customers for run in batch)
        self._started, self.left = self._started + len(batch), self.left - work
        cluster = self.pace.memory
        if self.simulator.streams.arrivals.periodic:  # phases that no run has had could fill a whole one
            cluster = max(cluster, *(run.customers // run.pieces for run in self._replications))
        window = self.customers / sum(run.pieces for run in self._replications)
        end_share = error_at_the_ends(self._cycle, window, self._stagger)
        return Sample(self.station, self.tallies, cluster, not self.station.parts, self.unseen, end_share)

    @property
    def warm_up_made(self) -> int:
        """``warm_up``, or less if the budget cut it short."""
        return min([self.warm_up, *(run.warm_up for run in self._replications)])

    def narrow(self, wanted: Iterable[Metric]) -> None:
        """From now on measure only these, of all that were wanted. Only an earlier sample can give the others."""
        self._plan: Plan | NetworkPlan
        if isinstance(self.simulator, Simulator):
            self._plan = Plan(self.station, wanted)
            self._replicate = partial(self.simulator.replicate, self._plan)
        else:
            self._plan = NetworkPlan(self._system, wanted)
            self._replicate = partial(self.simulator.replicate, self._plan)

    def replay(self) -> None:
        """Compare the engines on more customers than the pilot did, once. A network's pilot has done that."""
        if isinstance(self.simulator, Simulator) and not self._is_replayed:
            self.simulator.cross_check(thoroughly=True)
            self._is_replayed = True

    def _count(self, total: int) -> int:
        worth_opening = max(total // _CUSTOMERS_FOR_A_RUN, FEWEST_FOR_CONTROLS)
        shortest = max(_MEMORIES_EACH * self.pace.memory, self._start_lasts)
        return min(max(min(total // shortest, worth_opening), _FEWEST), _MOST)

    def _next_round(self, total: int, whole: bool) -> list[Replication]:
        more = total - self.customers
        count = min(math.ceil(self._count(total) * more / total), more)
        warm_up, pieces = self.warm_up, 1
        if self.simulator.streams.arrivals.periodic:
            piece = max(_SHORTEST_PIECE, 2 * (warm_up + self._stagger))
            pieces = min(max(min(more, self.left // 2) // (count * piece), 1), _MOST_PIECES)
        affordable = self.left - count * pieces * (warm_up + self._stagger)
        if affordable < more:
            if self.tallies:  # the last round: as many replications of the planned length as still fit
                length = more // count
                count = self.left // (length + pieces * (warm_up + self._stagger))
                more = count * length
            else:  # estimates are owed even so; ``doubt`` tells if their warm-up was cut short
                more = more if whole else max(affordable, min(more, self.left // 4), 1)
                count = min(count, more)
                warm_up = min(warm_up, max((self.left - more) // (count * pieces) - self._stagger, 1))
        return [
            Replication(n, warm_up + self._opening(n), (more + i) // count, self.pilot.burst * (n % 2), pieces)
            for i, n in enumerate(range(self._started, self._started + count))
        ]

    def _opening(self, number: int) -> int:
        """Warm-ups differ, so that a queue that runs in cycles is not always caught at the same point of them."""
        if not self._cycle:
            return number % _STAGGER
        return int(np.random.default_rng([self._seed, number]).integers(self._stagger))

    def start_over(self) -> bool:
        """Drop the replications, and warm the next ones up for longer. False if that is not worth trying."""
        again = self.customers + _MOST * 4 * self.warm_up
        if self._restarts == _MOST_RESTARTS or again > self.left:
            return False
        self.tallies, self._replications, self.customers = [], [], 0
        self.narrow(self._wanted)
        self.warm_up, self._restarts = 4 * self.warm_up, self._restarts + 1
        return True

    def doubt(self, memories: int) -> str | None:
        """Why the intervals cannot be trusted, if they cannot."""
        too_short = f"too short: each replication needs a warm-up of {self.warm_up:,} customers"
        if self.warm_up_made < self._start_lasts == self.warm_up and not is_beyond_any_budget(self.pilot.doubt):
            return f"{too_short}, since {self._relaxation.cause}"  # which is also why a pilot would not mix
        if self.pilot.doubt:
            return self.pilot.doubt
        if self.warm_up_made < self.warm_up:
            return too_short
        if self.customers < self.least(memories):
            return f"too short: the queue remembers so long that a run needs {self.least(memories):,} customers"
        rate = sum(station.arrivals.rate for station in self._stations)
        longest = max(run.warm_up + run.customers for run in self._replications) / rate
        if np.spacing(longest) > _FINE_ENOUGH * min(station.mean_services.min() for station in self._stations):
            return "too coarse: the services are too short, beside the gaps, for the clock of so long a run"
        return self.unsettled()

    def unsettled(self) -> str | None:
        """Compare the replications' halves, and their starts, by the customers' mean time in the system."""
        early, late, size = np.array([(tally.early_stay, tally.late_stay, tally.customers) for tally in self.tallies]).T
        level = float(np.median(early + late)) / 2
        congested = np.array([run.burst > 0 for run in self._replications])
        # Those that start calm drift up, and those that start congested down, so the two must not cancel.
        drift = (late - early) * size
        for signed in (drift, np.where(congested, -drift, drift)):
            if abs(signed.sum()) > max(_APART * np.linalg.norm(signed), _ALIKE * level * size.sum()):
                return "not mixed: the replications still drift after their warm-up"
        if min(congested.sum(), (~congested).sum()) >= _FEWEST // 2:
            high, low = ((early + late)[group] / 2 for group in (congested, ~congested))
            error = math.sqrt(high.var(ddof=1) / len(high) + low.var(ddof=1) / len(low))
            if abs(high.mean() - low.mean()) > max(_APART * error, _ALIKE * level):
                return "not mixed: the replications that started congested disagree with those that started empty"
        same_side = np.mean((early - level) * (late - level) > (_ALIKE * level) ** 2)
        if same_side > 0.9 and size.min() >= 10 * self.pace.memory and not self.simulator.streams.arrivals.periodic:
            return "not mixed: the replications stay apart, each at its own level"
        return None
