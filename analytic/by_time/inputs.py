"""The quantities of a window that follow from the inputs alone."""

from queuecheck.analytic.findings import Quantities
from queuecheck.model.periods import Periods, Window
from queuecheck.model.system import Station


def input_quantities(station: Station, window: Window) -> Quantities:
    def of_type(k: int | None) -> slice:
        return slice(None) if k is None else slice(k, k + 1)

    def load(k: int | None) -> float:
        speed = station.full_speed
        if station.staffing:
            speeds = tuple(count and count * station.busy_speed(int(count)) for count in station.staffing.values)
            speed = Periods(speeds, station.staffing.every).total(window) / window.length
        return float((station.mean_rates(window) * station.mean_services)[of_type(k)].sum()) / speed

    return {"arrival_rate": lambda k: float(station.mean_rates(window)[of_type(k)].sum()), "load": load}
