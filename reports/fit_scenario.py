"""A fit as a commented scenario file, and as a summary for the terminal and the page.

The comments carry what the model itself cannot: the warnings, what the data could not tell, and
alternative distributions. The TOML is written by hand for the sake of those comments.
docs/reference/scenarios.md gives the format, and docs/guides/fitting.md an example.
"""

import json
import textwrap

from queuecheck.fitting.arrivals.daily_pattern import DailyPattern
from queuecheck.fitting.arrivals.schedule import RateSchedule
from queuecheck.fitting.distributions.selection import DistributionFit
from queuecheck.fitting.marked_map import MarkedMAP
from queuecheck.fitting.stations.scenario_tables import TomlTable, TomlValue, to_table
from queuecheck.fitting.stations.service_and_patience import DurationFit
from queuecheck.fitting.stations.speeds import SpeedFit
from queuecheck.fitting.stations.station_fit import PLACEHOLDER_LOAD, StationFit
from queuecheck.model.distributions import PH, PMF, Distribution, Exponential
from queuecheck.model.processes import MAP
from queuecheck.model.system import INFINITE_SERVER_COUNT
from queuecheck.reports.text import escape_unprintable
from queuecheck.validation.logs.rules import ReplayRules

_LINE_WIDTH = 118  # of the file, in characters; a chosen value
_MAX_INLINE_WIDTH = _LINE_WIDTH - 20  # of a value on one line, which leaves space for its key
# Counts whose variance is less than this multiple of their mean are described as Poisson. It is a
# chosen value, the same as that from which the fit warns of days that differ.
_MAX_POISSON_DISPERSION = 1.3


def summary_rows(fit: StationFit) -> list[tuple[str, str]]:
    """The name of each part of the model, such as "arrivals", with its fit in words."""
    rows = [("arrivals", _describe_arrivals(fit))]
    if fit.rules is None:
        placeholder = f"an exponential server at load {PLACEHOLDER_LOAD} stands in"
        return [*rows, ("service", f"not in the data; {placeholder}")]
    for duration in (*fit.service, *fit.patience):
        rows.append((duration.title, _describe_duration(duration)))
    rows.append(("station", _describe_station(fit.rules, fit.speeds)))
    return rows


def terminal_lines(fit: StationFit) -> list[str]:
    """All that the command prints about a fit, except the warnings."""
    lines = [f"note: {note}" for note in fit.notes]
    if omitted_rows := describe_omitted_rows(fit):
        lines.append(f"rows: {omitted_rows}")
    lines += [f"{part}: {text}" for part, text in summary_rows(fit)]
    lines += [
        f"{row.metric}: {row.observed:.4g} in {fit.data_name}, {row.predicted:.4g} in the model"
        for row in fit.comparisons
    ]
    return lines + [f"not certain: {caveat}" for caveat in fit.caveats]


def describe_fitted_count(fit: StationFit) -> str:
    """The arrivals that were fitted, as "401" or "330 of the 401"."""
    if fit.rows and not fit.rows.is_whole_log:
        return f"{fit.rows.count:,} of the {fit.rows.log_count:,}"
    return f"{fit.arrival_count:,}"


def describe_omitted_rows(fit: StationFit) -> str:
    """Which rows were fitted, and why the others were not. Empty if all were."""
    if not fit.rows or fit.rows.is_whole_log:
        return ""
    text = (
        f"{describe_fitted_count(fit)} customers were fitted and compared with the model. "
        f"Left out: {'; and '.join(fit.rows.omissions)}."
    )
    if fit.rows.window:
        text += " The model's means are for the same part of the day."
    if fit.poisson_rates and not fit.poisson_rates.is_constant:
        return f"{text} The station and the arrival rates come from all rows."
    return f"{text} The servers, capacity and discipline come from all rows."


def has_batches(fit: StationFit) -> bool:
    """Whether some customers arrived together."""
    return max(map(len, fit.arrivals.sequence.batch_types)) > 1


def _describe_arrivals(fit: StationFit) -> str:
    model = fit.arrivals.model
    rate = f"at the rate {fit.arrivals.process().rate:.4g}"
    types = f", of {len(fit.type_labels)} types" if len(fit.type_labels) > 1 else ""
    days = f", from {len(fit.schedule.daily_arrivals):,} days" if fit.schedule else ""
    if fit.schedule and fit.horizon:
        days += f" with a horizon of {fit.horizon:g}"
    schedule = fit.poisson_rates
    if schedule and schedule.is_constant:
        return f"Poisson at the rate {schedule.rates.sum():.4g}{types}{days}"
    if schedule:
        total_rates = schedule.rates.sum(axis=0)  # by period, over all types
        rate_range = f"from {total_rates.min():.3g} to {total_rates.max():.3g}"
        periods = f"{len(schedule.exposure)} periods of {schedule.period_length:g}"
        return f"Poisson at rates {rate_range} in {periods}{types}{days}"
    if isinstance(model, MarkedMAP):
        process = f"correlated, a Markovian process of order {model.order}"
    elif isinstance(model, Exponential):
        process = "Poisson"
    else:
        process = f"independent interarrival times, {_distribution_name(model)},"
    batches = ", in batches" if has_batches(fit) else ""
    return f"{process} {rate}{types}{batches}{days}"


def _describe_duration(duration: DurationFit) -> str:
    """The model of service or patience times, and the size of the sample behind it."""
    model = duration.model
    if model is None or duration.fit is None:
        return "none abandoned"
    if isinstance(model, MAP):
        name = f"correlated, a Markovian process of order {len(model.D0)}"
        mean = 1 / model.rate
    else:
        name = _distribution_name(model)
        mean = model.mean
    sample = duration.fit.sample
    text = f"{name} with mean {mean:.4g}, from {len(sample.uncensored):,} times"
    if not sample.is_uncensored:
        censored_count = len(sample.values) - len(sample.uncensored)
        text += f" and {censored_count:,} censored ones"
    return text


def _distribution_name(distribution: Distribution) -> str:
    if isinstance(distribution, PH):
        return f"phase-type of order {len(distribution.T)}"
    if isinstance(distribution, PMF):
        return f"a table of {len(distribution.values)} values"
    return distribution.kind


def _describe_station(rules: ReplayRules, speeds: SpeedFit) -> str:
    """The servers, the capacity and the discipline, and whether customers baulk."""
    if rules.shifts:
        staffing = rules.shifts.staffing
        server_range = f"{min(staffing.values)} to {rules.servers}"
        servers = f"{server_range} servers in shifts of {staffing.period_length:g}"
    elif rules.servers == INFINITE_SERVER_COUNT:
        servers = "infinite servers"
    elif rules.servers == 1:
        servers = "1 server"
    else:
        servers = f"{rules.servers} servers"

    speed_values = speeds.server_speeds or speeds.speed_by_busy
    if speed_values:
        servers += f" with speeds from {speed_values[0]:g} to {speed_values[-1]:g}"
        if not speeds.server_speeds:
            servers += " by the number busy"

    capacity = "unlimited capacity" if rules.capacity is None else f"capacity {rules.capacity}"
    baulking = ", baulking" if rules.baulking else ""
    return f"{servers}, {capacity}, {rules.discipline}{baulking}"


def scenario_text(fit: StationFit, source: str) -> str:
    """The content of the scenario file. ``source`` is the name of the log that was fitted."""
    lines = _header_lines(fit, source)
    lines += ["", 'time = "continuous"']
    if fit.schedule and fit.horizon:
        opening = _describe_opening(fit.schedule)
        remark = f"each day starts empty; its time 0 is {opening}"
        lines.append(f"horizon = {fit.horizon:.15g}  # {remark}")
    if fit.rules:
        lines += _station_lines(fit.rules, fit.speeds)
    lines += _arrival_lines(fit)
    lines += _duration_lines("service", fit.service, fit)
    lines += _duration_lines("patience", fit.patience, fit)
    return "\n".join(lines) + "\n"


def _header_lines(fit: StationFit, source: str) -> list[str]:
    """The comments that open the file: its origin, the warnings, the caveats and the notes."""
    omitted_rows = describe_omitted_rows(fit)
    count = describe_fitted_count(fit) if omitted_rows else f"the {fit.arrival_count:,}"
    lines = _comment_lines(
        f"Fitted by queuecheck to {count} arrivals of {source}, in the same unit of time."
    )
    sections = {
        "Warnings": fit.warnings,
        "What the data could not tell": fit.caveats,
        "Which rows were used": [omitted_rows] if omitted_rows else [],
        "How the data were read": fit.notes,
    }
    for heading, entries in sections.items():
        if entries:
            lines += ["#", f"# {heading}:"]
        for entry in entries:
            lines += _comment_lines(f"- {entry}", hanging_indent="  ")
    if not fit.is_solved:
        lines += ["#", "# No exact solver covers this queue, so simulate it."]
    return lines


def _describe_opening(schedule: RateSchedule) -> str:
    """The time on the data's clock at which the model's day begins."""
    cycle = f"every {schedule.day_length:g}" if schedule.day_length else "each run"
    return f"the data's {schedule.opening_time:.15g} of {cycle}"


def _station_lines(rules: ReplayRules, speeds: SpeedFit) -> list[str]:
    """The station's keys. Staffing by period is a table, which in TOML must follow those keys."""
    lines = []
    if not rules.shifts:
        is_infinite = rules.servers == INFINITE_SERVER_COUNT
        lines.append('servers = "infinite"' if is_infinite else f"servers = {rules.servers}")
    if speeds.server_speeds:
        values = _format_value([*speeds.server_speeds])
        lines.append(f"speeds = {values}  # [service] is the time at the first, and fastest")
    if speeds.speed_by_busy:
        values = _format_value([*speeds.speed_by_busy])
        lines.append(f"speed_by_busy = {values}  # while 1, 2, ... are busy; [service] is at 1")
    if rules.capacity:
        lines.append(f"capacity = {rules.capacity}  # in all, those in service included")
    if rules.baulking:
        remark = "the fraction who left on finding 0, 1, 2, ... present"
        lines.append(f"baulking = {list(rules.baulking)}  # {remark}")
    lines.append(f'discipline = "{rules.discipline}"')
    if rules.shifts:
        staffing = rules.shifts.staffing
        lines += ["", "[servers]"]
        lines += _format_entries({"counts": [*staffing.values], "every": staffing.period_length})
    return lines


def _arrival_lines(fit: StationFit) -> list[str]:
    """The table [arrivals]."""
    arrivals = fit.arrivals
    lines = ["", "[arrivals]", *_comment_lines(_describe_arrivals(fit))]
    if len(fit.type_labels) > 1:
        types = [f"{number} = {label}" for number, label in enumerate(fit.type_labels, start=1)]
        lines += _comment_lines("Types: " + ", ".join(types))
    if arrivals.interarrival_fit:
        lines += _alternative_lines(arrivals.interarrival_fit, arrivals.model, fit.is_solved)
    lines += _format_entries(to_table(fit.process()))
    if fit.daily_pattern and not fit.poisson_rates:
        lines += _daily_pattern_lines(fit.daily_pattern)
    return lines


def _duration_lines(table_name: str, durations: list[DurationFit], fit: StationFit) -> list[str]:
    """The table [service] or [patience], or with a fit for each type an array of such tables."""
    is_by_type = len(durations) > 1
    lines = []
    for duration in durations:
        lines += ["", f"[[{table_name}]]" if is_by_type else f"[{table_name}]"]
        if fit.rules is None:
            remark = (
                f"Not from the data: a placeholder at load {PLACEHOLDER_LOAD}. Put in your own."
            )
        elif is_by_type:
            remark = f"{duration.title}: {_describe_duration(duration)}"
        else:
            remark = _describe_duration(duration)
        lines += _comment_lines(remark)
        if duration.fit:
            lines += _alternative_lines(duration.fit, duration.model, fit.is_solved)
        lines += _format_entries(duration.to_table())
    return lines


def _alternative_lines(fit: DistributionFit, written: object, is_solved: bool) -> list[str]:
    """A comment with a distribution that could replace the model ``written`` in the file, if any.

    Where a phase-type approximation was written, that is the best fit. Where the best fit was
    written, because no phase-type one is close, and the queue cannot be solved, it is the nearest
    phase-type distribution.
    """
    if written is not fit.distribution and isinstance(written, Distribution):
        alternative = fit.distribution
        reason = (
            "A phase-type distribution stands in, as solvers need one. "
            "The best distribution, to simulate, is:"
        )
    elif (
        not is_solved
        and written is fit.phase_type_if_usable
        and fit.phase_type is not fit.distribution
    ):
        alternative = fit.phase_type
        distance = fit.sample.misfit(alternative).cdf_distance
        reason = (
            "Most solvers need a phase-type distribution. "
            f"The nearest, off by {distance:.2f} in probability, is:"
        )
    else:
        return []
    lines = _comment_lines(reason)
    for entry in _format_entries(to_table(alternative)):
        lines += [f"#   {line}" for line in entry.split("\n")]
    return lines


def _daily_pattern_lines(pattern: DailyPattern) -> list[str]:
    """A comment with the arrival rate by period, where the fitted arrivals are stationary."""
    if pattern.dispersion < _MAX_POISSON_DISPERSION:
        variability = "as Poisson arrivals would"
    else:
        variability = "more than Poisson arrivals would"
    explanation = (
        "That one rate stands for all the open hours. "
        f"These are the rates in each period of the day, from the time {pattern.start:.4g}, "
        f"over {pattern.day_count:.3g} days. Within a period the counts vary {variability}."
    )
    rates = ", ".join(f"{rate:.4g}" for rate in pattern.rates)
    return [
        *_comment_lines(explanation),
        *_comment_lines(f"rate = [{rates}]", hanging_indent="  "),
        f"# every = {pattern.period_length:.6g}",
    ]


def _comment_lines(text: str, hanging_indent: str = "") -> list[str]:
    """The text as a wrapped TOML comment. A line break in a user's text cannot end the comment."""
    return textwrap.wrap(
        escape_unprintable(text),
        _LINE_WIDTH,
        initial_indent="# ",
        subsequent_indent="# " + hanging_indent,
    )


def _format_entries(table: TomlTable) -> list[str]:
    """A string "key = value" for each entry of the table. One may span several lines."""
    return [f"{key} = {_format_value(value)}" for key, value in table.items()]


def _format_value(value: TomlValue, indent: str = "") -> str:
    """The value in TOML, on one line unless it is a long list.

    A long list of rows or tables gets a line for each. A long list of numbers is wrapped, unless
    it is nested (it has an ``indent``), so that a matrix keeps one row to a line.
    """
    inline = _format_inline(value)
    if len(inline) <= _MAX_INLINE_WIDTH or not isinstance(value, list):
        return inline
    inner_indent = indent + "  "
    if isinstance(value[0], list | dict):
        rows = [f"{inner_indent}{_format_value(entry, inner_indent)},\n" for entry in value]
        return "[\n" + "".join(rows) + f"{indent}]"
    if indent:
        return inline
    without_brackets = inline[1:-1]
    wrapped = textwrap.fill(without_brackets, _LINE_WIDTH - len(inner_indent))
    return "[\n" + textwrap.indent(wrapped, inner_indent) + ",\n]"


def _format_inline(value: TomlValue) -> str:
    """The value in TOML on one line, with 15 significant digits."""
    if isinstance(value, dict):
        entries = [f"{key} = {_format_inline(entry)}" for key, entry in value.items()]
        return "{ " + ", ".join(entries) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_format_inline, value)) + "]"
    if isinstance(value, str | bool):
        return json.dumps(value)
    return f"{value + 0.0:.15g}"  # adding 0.0 turns -0.0 into 0.0
