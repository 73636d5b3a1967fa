"""The solvers of this folder, by the names that ``method`` takes."""

from queuecheck.analytic.by_chain import ages, parts
from queuecheck.analytic.by_chain.cuts import Ladder, Steady
from queuecheck.analytic.by_chain.laws import Gaps, Settled
from queuecheck.analytic.by_chain.lone import LoneStation
from queuecheck.analytic.by_chain.moves import DONE
from queuecheck.analytic.by_chain.parts import Kind
from queuecheck.analytic.by_chain.quantities import StationMetrics, findings
from queuecheck.analytic.by_chain.rules import Rules
from queuecheck.analytic.by_chain.sizes import StationChains
from queuecheck.analytic.solution import Findings, Solver
from queuecheck.model.errors import UnsupportedError
from queuecheck.model.features import MARKOVIAN_RULES, Feature, listing
from queuecheck.model.system import Station


def _solve(station: Station, kinds: list[Kind]) -> Findings:
    kind_of = range(station.types) if len(kinds) > 1 else [0] * station.types
    chains = StationChains(LoneStation(Rules(station, kinds), parts.arrivals_of(station), kind_of))
    ladder = Ladder(chains)
    return findings(ladder, lambda accuracy: StationMetrics(chains, ladder, accuracy).quantities())


def _fewest_kinds(station: Station, algorithm: str | None) -> Findings:
    merged = parts.merged_kind(station)
    return _solve(station, [merged] if merged else parts.kinds_by_type(station))


def _by_type(station: Station, algorithm: str | None) -> Findings:
    return _solve(station, parts.kinds_by_type(station))


def _rank_by_type(station: Station) -> int | None:
    """It has something to add only where the first chain merges the types."""
    try:
        return 51 if parts.merged_kind(station) else None
    except UnsupportedError:
        return None


def _departures_by_age(station: Station, algorithm: str | None) -> Findings:
    chains = ages.AgeChains(station)
    ladder = Ladder(chains)

    def gaps(k: int | None) -> Settled:
        def on_cut(steady: Steady) -> Gaps:
            kinds = chains.kinds_of(k)
            return Gaps(steady, lambda events: any(what == DONE and who in kinds for what, who in events), True)

        return Settled(ladder, on_cut, whole=True)

    return findings(ladder, lambda accuracy: {"interdeparture": gaps})


# A law that has no Markovian form is refused as the parts are taken apart.
_CONTINUOUS = listing(Feature.CONTINUOUS_TIME, Feature.STEADY_STATE, MARKOVIAN_RULES)
_SLOTTED = listing(Feature.SLOTTED_TIME, Feature.STEADY_STATE, MARKOVIAN_RULES)

SOLVERS = {
    "chain": Solver(_CONTINUOUS, _fewest_kinds, lambda station: 50),
    "chain-by-type": Solver(_CONTINUOUS, _by_type, _rank_by_type),
    "slotted-chain": Solver(_SLOTTED, _fewest_kinds, lambda station: 50),
    "slotted-chain-by-type": Solver(_SLOTTED, _by_type, _rank_by_type),
    "slotted-departures": Solver(ages.SUPPORTS, _departures_by_age, lambda station: 52, ages.refusal),
}
