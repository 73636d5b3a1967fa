"""Size limits. Each is checked before the memory or time is spent; docs/reference/limits.md lists them."""

from queuecheck.model.errors import TooLargeError

FILE_BYTES = 32 * 2**20
LOG_BYTES = 2**30  # traces and results.json
MATRIX_ORDER = 2_000
NUMBERS_IN_FIELD = 8_000_000
NESTING = 50
EXPRESSION_LENGTH = 2_000
EXPONENT = 1_000
SWEEP_POINTS = 10_000
CUSTOMERS = 10**12  # measured by one ``simulate``: days of work for a cluster
BATCH_LENGTH = 1_000
TYPES = 100
SERVERS = 1_000_000
STATIONS = 2_000
ROUTES = 25_000_000  # entries of the routing matrices: 200 MB
POPULATION = 1_000_000
MOMENT = 12
LAG = 1_000
DAY_CUSTOMERS = 4_000_000  # a simulated day is held whole, at some 100 bytes a customer
PERIODS = 20_000  # in a day or a cycle: a year of half-hours
BLOCK_ORDER = 4_000
STATES = 2_000_000
SOLVER_ENTRIES = 200_000_000  # float64 values held at once: 1.6 GB


def require(what: str, size: float, limit: float, cure: str = "") -> None:
    if size > limit:
        amount = f"{size:,.0f}" if size <= 1e15 else "above 1e15"
        raise TooLargeError(f"{what} is {amount}, and the limit is {limit:,.0f}" + (f"; {cure}" if cure else ""))


def require_solvable(what: str, size: float, limit: float) -> None:
    require(f"too large to solve: {what}", size, limit, "use fewer phases or servers, or simulate it")
