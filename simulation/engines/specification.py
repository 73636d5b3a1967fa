"""A station in SimPy. This is the specification: the compiled engines must agree with it customer by customer."""

from bisect import bisect_left, bisect_right, insort
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice, pairwise
from math import inf
from operator import attrgetter

import simpy

from queuecheck.model.system import Station
from queuecheck.model.visits import BLOCKED, LEFT_SERVICE, LEFT_WAITING, SERVED, Visits
from queuecheck.simulation.drawing.customers import Demand
from queuecheck.simulation.drawing.sources import Buffer
from queuecheck.simulation.drawing.supplies import Supplies
from queuecheck.simulation.engines.instants import blur_of
from queuecheck.simulation.engines.ledger import Ledger, Rows
from queuecheck.simulation.engines.shifts import rota_of

MOST_HELD = 2**18  # customers behind one who stays; the sorted lists below grow slow beyond that
Process = Generator[simpy.Event, object, None]


@dataclass(slots=True, eq=False)
class Customer:
    number: int  # in order of arrival
    arrival: float
    type: int
    works: tuple[float, ...]  # for each step of the wait
    deadline: float
    resolve: float
    left: float  # the work that is still to be given out to a server
    work: float = 0.0  # the work in all, known from the start of service
    start: float | None = None
    rank: tuple[float, int] = (0.0, 0)  # in the line; the lowest is served first
    finish: float = inf  # what ``Model.progress`` will read when the present stretch of service ends
    server: int = 0
    displacer: "tuple[int, float] | None" = None  # while displaced: by which customer, and when


BY_RANK, BY_FINISH, BY_DEADLINE = attrgetter("rank"), attrgetter("finish", "number"), attrgetter("deadline", "number")


class Model:
    def __init__(self, station: Station, supplies: Supplies, ledger: Rows) -> None:
        self.station, self.supplies, self.ledger = station, supplies, ledger
        self.env, self.now, self.blur = simpy.Environment(initial_time=0.0), 0.0, blur_of(station)
        self.thresholds = station.thresholds.tolist()
        self.rota, self.shift = rota_of(station), 0
        self.seats = int(self.rota.seats[0])  # how many can be in service
        self.waiting: list[Customer] = []  # BY_RANK, but in no order under "random"
        self.serving: list[Customer] = []  # BY_FINISH
        self.impatient: list[Customer] = []  # BY_DEADLINE
        # Servers are told apart only if they differ. They are numbered from the fastest.
        self.named_servers = bool(station.speeds or station.breakdowns)
        self.free = list(range(station.servers)) if self.named_servers else []
        self.up_left: dict[int, float | None] = {}  # by server in use, the working time left; None after a repair
        # ``progress`` is the work that a server of speed 1 has done for a customer who was in service all along.
        # It grows at ``rate``. If that is always 1, it is just the time.
        self.steady = station.discipline != "ps" and not station.speed_by_busy
        self.progress, self.rate = 0.0, 1.0

    # Time

    def source(self, customers: Iterable[Customer]) -> Process:
        for customer in customers:
            yield from self.work_until(customer.arrival)
            yield self.sleep_until(customer.arrival)
            self.arrive(customer)
            self.set_rate()

    def work_until(self, arrival: float) -> Process:
        """All that happens before an arrival, or at its instant."""
        while (due := self.next_event()) < inf and due <= arrival * (1 + self.blur):
            yield self.sleep_until(arrival if due >= arrival * (1 - self.blur) else due)
            self.settle()
            self.set_rate()

    def sleep_until(self, time: float) -> simpy.Timeout:
        """SimPy adds up delays, which can miss ``time`` by a rounding, so the rules read ``self.now``."""
        delay = time - self.now
        self.catch_up(time)
        return self.env.timeout(delay)

    def catch_up(self, time: float) -> None:
        self.progress = time if self.steady else self.progress + (time - self.now) * self.rate
        self.now = time

    def next_end(self) -> float:
        if not self.serving:
            return inf
        finish = self.serving[0].finish
        return finish if self.steady else self.now + (finish - self.progress) / self.rate

    def next_event(self) -> float:
        end, deadline = self.next_end(), self.impatient[0].deadline if self.impatient else inf
        due = deadline if deadline <= end * (1 + self.blur) else end
        return min(due, self.next_shift()) if self.waiting else due

    def next_shift(self) -> float:
        return (self.shift + 1) * self.rota.every if self.shift < self.rota.last else inf

    def set_rate(self) -> None:
        if self.steady:
            return
        if self.serving:
            busy = min(len(self.serving), self.station.servers)
            self.rate = self.station.busy_speed(busy) * (busy / len(self.serving))
        else:
            self.progress = 0.0  # a small reading keeps more digits

    # The rules

    def change_shifts(self) -> None:
        """Nobody in service is disturbed, so for a while more may be in service than there are seats."""
        while self.next_shift() <= self.now * (1 + self.blur):
            self.shift += 1
            self.seats = int(self.rota.seats[self.shift % len(self.rota.seats)])

    def settle(self) -> None:
        """At one instant shifts change, services end, patience runs out, and then free servers take those who wait."""
        self.change_shifts()
        instant = self.now * (1 + self.blur)
        while True:
            if self.next_end() <= instant:
                self.end_stretch(self.serving.pop(0))
            elif self.impatient and self.impatient[0].deadline <= instant:
                self.give_up(self.impatient[0])
            elif self.waiting and len(self.serving) < self.seats:
                at_random = self.station.discipline == "random"
                chosen = self.waiting[int(_next(self.supplies.order) * len(self.waiting)) if at_random else 0]
                self.leave_line(chosen)
                self.serve(chosen)
            else:
                return

    def arrive(self, customer: Customer) -> None:
        self.change_shifts()
        present = len(self.waiting) + len(self.serving)
        if present == self.station.capacity or customer.resolve < self.station.baulks(present):
            self.write(customer, BLOCKED)
            return
        if customer.deadline < inf:
            insort(self.impatient, customer, key=BY_DEADLINE)
        if len(self.serving) >= self.seats and self.station.discipline in ("preemptive", "srpt"):
            self.displace_for(customer)
        if len(self.serving) < self.seats:
            self.serve(customer)
        else:
            self.join_line(customer)

    def rank(self, customer: Customer, left: float) -> tuple[float, int]:
        match self.station.discipline:
            case "lcfs":
                return 0, -customer.number
            case "priority" | "preemptive":
                return customer.type, customer.number
            case "srpt":
                coarse = self.now * self.blur * 2.0**52  # adding and taking away this rounds off the blur
                return (left + coarse) - coarse, customer.number
        return 0, customer.number

    def displace_for(self, newcomer: Customer) -> None:
        last = max(self.serving, key=lambda customer: self.rank(customer, customer.finish - self.progress))
        left = last.finish - self.progress
        if self.rank(newcomer, newcomer.left) < self.rank(last, left):
            _remove(self.serving, last, BY_FINISH)
            last.left, last.displacer = left, (newcomer.number, self.now)
            self.join_line(last)

    def join_line(self, customer: Customer) -> None:
        if self.station.discipline == "random":
            self.waiting.append(customer)
        else:
            customer.rank = self.rank(customer, customer.left)
            insort(self.waiting, customer, key=BY_RANK)

    def leave_line(self, customer: Customer) -> None:
        if self.station.discipline == "random":  # the last in the list fills the gap
            self.waiting[self.waiting.index(customer)] = self.waiting[-1]
            self.waiting.pop()
        else:
            _remove(self.waiting, customer, BY_RANK)
        if customer.displacer:
            (displacer, since), customer.displacer = customer.displacer, None
            outcomes, first = self.ledger.outcomes, self.ledger.first
            outcomes.paused[customer.number - first] += self.now - since
            outcomes.displaced_type[displacer - first] = customer.type
            outcomes.displaced_until[displacer - first] = self.now

    def serve(self, customer: Customer) -> None:
        if customer.start is None:
            customer.start = self.now
            if self.supplies.in_turn:
                customer.work = float(self.supplies.in_turn.take(1)[0][0, customer.type])
            else:
                waited = self.now * (1 + self.blur) - customer.arrival
                customer.work = customer.works[bisect_right(self.thresholds, waited) - 1]
            customer.left = customer.work
            patience = self.station.patience[customer.type]
            if patience and patience.scope == "waiting":
                self.forget_deadline(customer)
        if self.named_servers:
            customer.server = self.free.pop(0)
            customer.left /= self.station.speeds[customer.server] if self.station.speeds else 1.0
        self.begin_stretch(customer)

    def begin_stretch(self, customer: Customer) -> None:
        """A stretch lasts until the work is done or, if the server fails first, until it is repaired."""
        working, repair = customer.left, 0.0
        if self.station.breakdowns:
            up = self.up_left.get(customer.server)
            if up is None:
                up = _next(self.supplies.up if customer.server in self.up_left else self.supplies.first_up)
            if working <= up + (self.now + working) * self.blur:
                self.up_left[customer.server] = max(up - working, 0.0)
            else:
                working, repair = up, _next(self.supplies.repair)
                self.up_left[customer.server] = None
        customer.left -= working
        customer.finish = self.progress + working + repair
        insort(self.serving, customer, key=BY_FINISH)

    def end_stretch(self, customer: Customer) -> None:
        if customer.left > 0:
            self.begin_stretch(customer)
        else:
            self.release_server(customer)
            self.forget_deadline(customer)
            self.write(customer, SERVED)

    def give_up(self, customer: Customer) -> None:
        self.forget_deadline(customer)
        if customer.start is None or customer.displacer:
            self.leave_line(customer)
        else:
            _remove(self.serving, customer, BY_FINISH)
            self.release_server(customer)
        self.write(customer, LEFT_WAITING if customer.start is None else LEFT_SERVICE)

    def release_server(self, customer: Customer) -> None:
        if self.named_servers:
            insort(self.free, customer.server)

    def forget_deadline(self, customer: Customer) -> None:
        if customer.deadline < inf:
            _remove(self.impatient, customer, BY_DEADLINE)
            customer.deadline = inf

    def write(self, customer: Customer, fate: int) -> None:
        outcomes, row = self.ledger.outcomes, customer.number - self.ledger.first
        outcomes.start[row] = self.now if customer.start is None else customer.start
        outcomes.leave[row], outcomes.work[row], outcomes.fate[row] = self.now, customer.work, fate


def _remove(ordered: list[Customer], customer: Customer, key: Callable[[Customer], tuple[float, int]]) -> None:
    del ordered[bisect_left(ordered, key(customer), key=key)]


def _next(supply: Buffer | None) -> float:
    assert supply is not None
    return float(supply.take(1)[0][0])


def _customers(demand: Demand, first: int) -> Iterator[Customer]:
    count = len(demand.gap)
    deadlines = (demand.arrival + demand.patience).tolist() if len(demand.patience) else [inf] * count
    return map(
        Customer,
        range(first, first + count),
        demand.arrival.tolist(),
        demand.type.tolist(),
        zip(*demand.service.tolist(), strict=True),
        deadlines,
        demand.resolve.tolist() or [1.0] * count,
        demand.service[0].tolist(),
    )


def run(station: Station, demands: Iterable[Demand], supplies: Supplies) -> Iterator[tuple[Demand, Visits]]:
    ledger = Ledger(station, MOST_HELD)
    model, arrived = Model(station, supplies, ledger), 0
    for demand in demands:
        ledger.enter(demand)
        model.env.run(model.env.process(model.source(_customers(demand, arrived))))
        arrived += len(demand.gap)
        yield from ledger.completed()
    model.env.run(model.env.process(model.work_until(inf)))
    yield from ledger.completed()


def run_days(station: Station, demand: Demand, ends: Iterable[int], supplies: Supplies) -> Visits:
    """Whole days, each from empty. ``ends`` counts the customers up to the end of each."""
    ledger = Ledger(station, MOST_HELD)
    ledger.enter(demand)
    customers = _customers(demand, 0)
    for begin, end in pairwise([0, *ends]):
        model = Model(station, supplies, ledger)
        model.env.run(model.env.process(model.source(islice(customers, end - begin))))
        model.env.run(model.env.process(model.work_until(inf)))
    ((_, records),) = ledger.completed()
    return records
