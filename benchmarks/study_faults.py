"""Which planted faults the bundled suite notices, and where."""

from benchmarks.harness import table
from tests.support.planted_faults import FAULTS
from tests.support.planting import caught

if __name__ == "__main__":
    table(("fault", "verdict", "scenario", "noticed in"), ((name, *caught(fault)) for name, fault in FAULTS.items()))
