"""Search for the servers, room and order of service under which a whole log is right."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from queuecheck.model.rules import Discipline
from queuecheck.model.system import INFINITE
from queuecheck.reading.logs.log import Log
from queuecheck.validation.logs.history import History
from queuecheck.validation.logs.replay import Findings, histories_of, replay
from queuecheck.validation.logs.rules import Rules, longest_service_seen

_EXCUSED_SHARE = 0.25  # if customers who are left out must explain more of the waits than this, little was proven
_TRIED = 6  # numbers of servers, or sizes of room, from the least that the log allows
_WAITS_LOOKED_AT = 2000
# Random order allows whatever the three before it do.
_PLAINEST_FIRST: tuple[Discipline, ...] = ("fcfs", "lcfs", "priority", "random", "preemptive", "ps", "srpt")


def is_proven(findings: Findings) -> bool:
    return findings.breach is None and findings.excused <= _EXCUSED_SHARE * findings.at_stake


def stations_that_explain(log: Log, slotted: bool = False) -> list[Rules]:
    """For each discipline that the log allows, the fewest servers and the least room. The plainest comes first.

    Anybody may give up at any time. The servers are INFINITE if nobody waits: the log then shows only that there are
    at least as many as were ever busy, or that they are shared. Rejections that no room explains count as baulking.
    """
    histories = histories_of(log, slotted)
    start = Rules(INFINITE, longest_service=longest_service_seen(log), slotted=slotted)
    if found := list(_explanations(histories, start)):
        return found
    if all(history.admitted.all() for history in histories):
        return []
    return list(_explanations(histories, replace(start, baulking=(0.5,))))


def simple_changes(histories: Sequence[History], rules: Rules) -> list[Rules]:
    """Those that differ from the scenario's in the fewest keys. Random order is left out if a stricter one will do."""
    found = list(_explanations(histories, rules))
    if not any(history.waited.any() for history in histories) and len(found) > 1:
        found = [other for other in found if other.discipline in (rules.discipline, "ps")]
    if any(other.discipline in ("fcfs", "lcfs", "priority") for other in found) and rules.discipline != "random":
        found = [other for other in found if other.discipline != "random"]
    fewest = min((len(changed_keys(rules, other)) for other in found), default=0)
    return [other for other in found if len(changed_keys(rules, other)) == fewest]


def changed_keys(before: Rules, after: Rules) -> list[str]:
    """As they are written in a scenario."""
    keys = []
    if after.servers != before.servers:
        keys.append('servers = "infinite"' if after.servers == INFINITE else f"servers = {after.servers}")
    if after.capacity != before.capacity:
        keys.append(f"capacity = {after.capacity}" if after.capacity else "no capacity")
    if after.discipline != before.discipline:
        keys.append(f'discipline = "{after.discipline}"')
    return keys


def _explanations(histories: Sequence[History], rules: Rules) -> Iterator[Rules]:
    has_types = any(history.type.any() for history in histories)
    rooms = _rooms(histories, rules)
    for discipline in _PLAINEST_FIRST:
        if discipline in ("priority", "preemptive") and not has_types and discipline != rules.discipline:
            continue
        if discipline in ("ps", "srpt") and rules.slotted:
            continue
        for servers, capacity in itertools.product(_servers(histories, rules, discipline), rooms):
            if servers == INFINITE and capacity is not None and discipline != "ps":
                servers = capacity
            tried = replace(rules, servers=servers, capacity=capacity, discipline=discipline)
            if (capacity or math.inf) >= servers % INFINITE and is_proven(replay(histories, tried)):
                yield tried
                break


def _servers(histories: Sequence[History], rules: Rules, discipline: Discipline) -> list[int]:
    """The scenario's own number first. While anybody waits, at least as many have started as there are servers."""
    busy_during_waits = []
    for history in histories:
        middles = (history.arrival + history.start)[history.waited] / 2
        busy_during_waits.append(history.possibly_busy.at(middles[:: len(middles) // _WAITS_LOOKED_AT + 1]))
    busy = np.concatenate(busy_during_waits)
    if discipline == "ps":
        return [] if len(busy) else [rules.servers]
    if not len(busy):
        return list(dict.fromkeys([rules.servers, INFINITE]))
    most = int(np.median(busy))
    if discipline in ("preemptive", "srpt"):
        numbers = range(most, max(most - _TRIED, 0), -1)
    else:
        fewest = max(1, *(history.surely_busy.most for history in histories))
        numbers = range(fewest, min(fewest + _TRIED, most + 1))
    own = [rules.servers] if rules.servers in numbers else []
    return list(dict.fromkeys([*own, *numbers]))


def _rooms(histories: Sequence[History], rules: Rules) -> list[int | None]:
    fullest = max(1, *(history.surely_present.most for history in histories))
    own = [rules.capacity] if (rules.capacity or math.inf) >= fullest else []
    if all(history.admitted.all() for history in histories):
        return own or [None]
    found = np.concatenate([history.found_on_arrival()[1][~history.admitted] for history in histories])
    sizes = range(fullest, min(fullest + _TRIED, int(np.median(found)) + 1))
    if rules.capacity is None and not rules.baulking:
        return list(sizes)
    return list(dict.fromkeys([*own, *sizes]))
