"""Which planted faults the bundled suites notice, and where. Arguments: any words that a fault's name must hold."""

import sys

from benchmarks.harness import table
from tests.support.planted_day_faults import DAY_FAULTS
from tests.support.planted_faults import FAULTS
from tests.support.planted_network_faults import NETWORK_FAULTS
from tests.support.planted_rule_faults import RULE_FAULTS
from tests.support.planting import caught


def main(*words: str) -> None:
    chosen = {
        name: fault
        for name, fault in (FAULTS | RULE_FAULTS | DAY_FAULTS | NETWORK_FAULTS).items()
        if not words or any(word in name for word in words)
    }
    table(("fault", "verdict", "scenario", "noticed in"), ((name, *caught(fault)) for name, fault in chosen.items()))


if __name__ == "__main__":
    main(*sys.argv[1:])
