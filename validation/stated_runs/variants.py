"""The details in which right programs differ, and which a stated run does not state.

A *variant* is one choice of them: the formula for a variance, a quantile or a loss, and the side on
which an event falls if it is exactly on an edge of the run. An estimate is wrong only if it fits no
variant. See "What a run does not state" in docs/reference/runs.md.
"""

from typing import NamedTuple

from queuecheck.model.metrics import TIME_QUANTITIES, Metric
from queuecheck.model.stated_runs import StatedRun
from queuecheck.model.system import System
from queuecheck.simulation import regime as regimes
from queuecheck.simulation.drawing.clock import choose_clock
from queuecheck.simulation.measuring.run_statistics import Formulas, QuantileMethod
from queuecheck.simulation.regime import Regime

# From this many pooled replications, one observation more or less is lost in an experiment's noise.
# A chosen value.
_MANY_REPLICATIONS = 100

_QUANTILE_WORDING: dict[QuantileMethod, str] = {
    "linear": "quantiles interpolated as in NumPy, R and Excel",
    "averaged_inverted_cdf": "a quantile between two values taken as their mean",
    "by_index": "a quantile taken at the index int(p n)",
    "lower": "a quantile taken at the index int(p (n - 1))",
    "weibull": "quantiles interpolated at p (n + 1)",
}


class Variant(NamedTuple):
    """One choice of the details. The defaults are ours."""

    formulas: Formulas = Formulas()
    includes_end: bool = False  # as in ``regime.Windows``
    skips_first_slot: bool = False  # as in ``regime.InitialState``

    def regime(self, run: StatedRun, system: System) -> Regime:
        """The regime of one replication of the run, with these details."""
        regime = regimes.stated_run(run, is_closed=bool(system.population))
        return regime._replace(
            start=regime.start._replace(skips_first_slot=self.skips_first_slot),
            windows=regime.windows._replace(includes_end=self.includes_end),
        )

    @property
    def wording(self) -> str:
        """The details that are not ours, as a clause that begins with a comma. It may be empty."""
        details = {
            "the variance divided by n - 1": self.formulas.variance_divisor_offset,
            _QUANTILE_WORDING.get(self.formulas.quantile_method): True,
            "the loss taken over all arrivals": self.formulas.is_loss_per_arrival,
            "the events of the last instant included": self.includes_end,
            "no arrival in slot 0": self.skips_first_slot,
        }
        phrases = [phrase for phrase, applies in details.items() if phrase and applies]
        return f", with {' and '.join(phrases)}," if phrases else ""


OURS = Variant()


def pools_many_runs(run: StatedRun) -> bool:
    """Whether the estimate is from all observations of at least ``_MANY_REPLICATIONS`` runs."""
    return run.is_pooled and run.replications >= _MANY_REPLICATIONS


def variants_for(
    metric: Metric, run: StatedRun, system: System, is_large_sample: bool = False
) -> list[Variant]:
    """The variants that could give this metric different values. Ours is the first.

    ``is_large_sample`` leaves out the formulas that differ by one observation.
    """
    is_slotted = system.time == "discrete"
    can_tie_with_edge = is_slotted or choose_clock(system).tick is not None
    can_skip_slot = is_slotted and run.start == "empty" and not system.population
    return [
        Variant(formulas, includes_end, skips_first_slot)
        for skips_first_slot in ([False, True] if can_skip_slot else [False])
        for includes_end in ([False, True] if can_tie_with_edge and run.length else [False])
        for formulas in formulas_for(metric, run, is_large_sample)
    ]


def formulas_for(metric: Metric, run: StatedRun, is_large_sample: bool = False) -> list[Formulas]:
    """The formulas that could give this metric different values: ours, and then the most usual."""
    others = []
    if metric.quantity == "loss" and (run.end == "cut" or run.warm_up):
        others = [Formulas(is_loss_per_arrival=True)]
    elif metric.quantity in TIME_QUANTITIES and not is_large_sample:
        if metric.statistic in ("var", "sd"):
            others = [Formulas(variance_divisor_offset=1)]
        elif metric.statistic == "quantile":
            others = [Formulas(quantile_method=method) for method in _QUANTILE_WORDING]
    return [Formulas(), *others]


def metrics_by_variant(
    metrics: list[Metric], run: StatedRun, system: System, is_large_sample: bool
) -> dict[Variant, list[Metric]]:
    """The variants of any of these metrics, each with the metrics that have it. Ours is first."""
    by_variant: dict[Variant, list[Metric]] = {}
    for metric in dict.fromkeys(metrics):
        for variant in variants_for(metric, run, system, is_large_sample):
            by_variant.setdefault(variant, []).append(metric)
    return by_variant
