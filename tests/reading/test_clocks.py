"""Clocks as people and spreadsheets write them, and files with something odd in them."""

import datetime
import gzip
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import queuecheck as qc
from queuecheck.model.queue import as_station
from queuecheck.reading.logs.customers import read_log
from tests.support import logs
from tests.support.commands import DATA, run, write

QUEUE = qc.Queue(time="continuous", servers=2, arrivals=qc.Poisson(0.4), service=qc.Exponential(0.25))
SECONDS = (logs.own_log(QUEUE, 400)[logs.TIMES] * 60).round().set_axis(["arrival", "start", "departure"], axis=1)


def stamps(begins="2026-01-31 07:00"):
    return SECONDS.apply(lambda column: pd.Timestamp(begins) + pd.to_timedelta(column, "s"))


def written(pattern, begins="2026-01-31 07:00"):
    return stamps(begins).apply(lambda column: column.dt.strftime(pattern))


def read(log, time_unit="min", **options):
    if isinstance(log, pd.DataFrame):
        log.to_csv("log.csv", index=False)
        log = "log.csv"
    return read_log(qc.Trace(log, time_unit=time_unit, **options), as_station(QUEUE))


def assert_is_the_log(log, tolerance=1e-6):
    (visits,) = log.runs
    seconds = 60 * (np.transpose(visits[:3]) - visits.arrival[0])
    np.testing.assert_allclose(seconds, SECONDS - SECONDS.arrival[0], atol=tolerance)


@pytest.mark.parametrize(
    "pattern",
    [
        "%d/%m/%y %H:%M:%S",
        "%H:%M:%S,000",
        "%Y-%m-%d %H:%M:%S EST",
        "%a %b %d %H:%M:%S UTC %Y",
        "[%d/%b/%Y:%H:%M:%S +0100]",
        "%B %d, %Y at %I:%M:%S %p",
        "%Y%m%dT%H%M%SZ",
    ],
)
def test_forms_of_dates(pattern):
    assert_is_the_log(read(written(pattern, "2026-01-31 12:00")))


def test_a_zone_by_name_gets_a_note():
    assert "on their own clock, EST" in read(written("%Y-%m-%d %H:%M:%S EST")).notes[0]


def test_plain_seconds_beside_clock_times():
    table = written("%H:%M:%S").drop(columns="departure").assign(duration=SECONDS.departure - SECONDS.start)
    log = read(table)
    assert_is_the_log(log)
    assert "'duration' were read as s" in log.notes[0]
    assert not read(table, ["min", "duration=s"]).notes
    assert_is_the_log(read(table.rename(columns={"duration": "Duration (sec)"})))
    with pytest.warns(qc.QueueCheckWarning, match="--time-unit duration=s"):
        read_log(qc.Trace(table, time_unit="min"))  # without a scenario, nothing tells


def test_the_unit_of_a_column_needs_the_scenarios_and_a_column_of_that_name():
    with pytest.raises(qc.InvalidInputError, match="needs that of the scenario"):
        read(SECONDS, "arrival=s")
    with pytest.raises(qc.InvalidInputError, match="did you mean 'arrival'"):
        read(SECONDS, ["min", "arival=s"])
    assert_is_the_log(read(SECONDS, ["min", "arrival=s"]))
    with pytest.raises(qc.InvalidInputError, match="only if they are in s"):
        read(SECONDS)


def test_serial_dates_of_a_spreadsheet():
    log = read(46_053.25 + SECONDS / 86_400)
    assert_is_the_log(log, tolerance=1e-3)
    assert "spreadsheet's dates" in log.notes[0]


@pytest.mark.parametrize("number_format", ["[h]:mm:ss", "h:mm:ss"])
def test_cells_of_a_workbook_beyond_24_hours_on_its_second_sheet(number_format):
    workbook = openpyxl.Workbook()
    workbook.active.append(["arrival", "start", "departure"])
    workbook.active.append([1, 2, 3])
    sheet = workbook.create_sheet("Log")
    sheet.append(list(SECONDS))
    for row in (SECONDS + 60_000).itertuples(index=False):
        sheet.append([datetime.timedelta(seconds=cell) for cell in row])
        for cell in sheet[sheet.max_row]:
            cell.number_format = number_format
    workbook.save("log.xlsx")
    assert_is_the_log(read("log.xlsx", sheet="Log"), tolerance=1e-3)
    for option in ("--log-sheet", "--sheet"):
        scenario = DATA / "logs" / "faults" / "month-name.toml"
        done = run("validate", scenario, "--trace", "log.xlsx", "--time-unit", "min", option, "Log", "--jobs", 1)
        assert done.exit_code == 3 and "400 customers" in done.stdout


@pytest.mark.parametrize(
    ("begins", "zone", "change"),
    [
        ("2026-03-28 20:00", "Europe/Berlin", "2026-03-29, when Europe puts its clocks forward"),
        ("2026-10-24 20:00", "Europe/Berlin", "2026-10-25, when Europe puts its clocks back"),
        ("2026-11-01 00:00", "America/New_York", "2026-11-01, when North America puts its clocks back"),
    ],
)
def test_local_times_across_a_change_of_the_clocks(begins, zone, change):
    local = stamps(begins).apply(lambda column: column.dt.tz_localize("UTC").dt.tz_convert(zone))
    with pytest.raises(qc.InvalidInputError, match=f"{change}, at the change to or from summer time"):
        read(local.apply(lambda column: column.dt.tz_localize(None)))
    assert_is_the_log(read(local))
    assert_is_the_log(read(local.apply(lambda column: column.dt.strftime("%Y-%m-%d %H:%M:%S %Z"))))


def test_the_order_of_day_and_month_is_that_which_keeps_the_dates_together():
    log = read(written("%m/%d/%Y %H:%M:%S", "2026-03-04 20:00"))
    assert_is_the_log(log)
    assert "with the month first" in log.notes[0]
    times = [f"{date} 09:00" for date in ("01/02/2026", "03/04/2026", "05/01/2026")]
    with pytest.raises(qc.InvalidInputError, match=r"could be (day|month) first or"):
        read(pd.DataFrame({"arrival": times, "wait": "0:01:00", "duration": "0:05:00"}))


@pytest.mark.parametrize("columns", [["departure"], ["arrival", "start", "departure"]])
def test_a_stray_date_is_named(columns):
    table = written("%Y-%m-%d %H:%M:%S")
    table.loc[98, columns] = table.loc[98, columns].str.replace("2026", "2206")
    table.to_csv("log.csv", index=False)
    done = run("fit", "log.csv", "--time-unit", "min")
    assert done.exit_code == 2 and "line 100" in done.output and "far from the log's other dates" in done.output


def test_a_nul_byte_is_named():
    write(SECONDS.to_csv(index=False).replace("\n", "\n\0", 3).replace("\n\0", "\n", 2), "log.csv")
    with pytest.raises(qc.InvalidInputError, match="line 4 has a NUL byte"):
        read("log.csv", None)


def test_lines_count_the_breaks_in_quoted_cells():
    text = 'arrival,start,departure,"Agent\nnotes"\n1,1,2,"two\nlines"\n3.5,3.5,2.1,\n4,4,5,\n'
    with pytest.raises(qc.InvalidInputError, match="line 5 leaves before"):
        read(write(text, "log.csv"), None)


def test_a_total_below_the_table_is_left_out_with_a_note():
    log = read(write((SECONDS / 60).to_csv(index=False) + "Total,,4711\n", "log.csv"))
    assert_is_the_log(log)
    assert "line 402" in log.notes[0]


@pytest.mark.parametrize("form", ["write.csv2", "write.table", "savetxt", "gzip"])
def test_a_simulator_may_return_any_file_that_trace_reads(form):
    def simulator(seed):
        table = logs.own_log(QUEUE, 1500, seed)[logs.TIMES]
        path = Path(f"{seed}.txt")
        if form == "write.csv2":
            table.to_csv(path, sep=";", decimal=",")
        elif form == "write.table":
            rows = (f'"{i}" {a} {s} {d}' for i, (a, s, d) in enumerate(table.to_numpy(), 1))
            path.write_text("\n".join(['"arrival" "service.start" "departure"', *rows]))
        elif form == "savetxt":
            np.savetxt(path, table, header="arrival start departure")
        else:
            path.write_bytes(gzip.compress(table.to_csv(index=False).encode()))
        return path

    assert qc.validate_simulator(simulator, QUEUE, margin=0.3, jobs=1).verdict == "pass"


def test_naming_the_time_of_events_as_the_arrival_does_not_make_every_event_one():
    events = DATA / "logs" / "faults" / "row-per-event.csv.xz"
    done = run("fit", events, "--column", "arrival=time")
    assert done.exit_code == 2 and "--where station=exam" in done.output
    queue = qc.fit(qc.Trace(events, {"arrival": "time"}, {"station": "triage"})).queue
    assert queue.servers == 1 and queue.arrivals.rate == pytest.approx(0.25, rel=0.15)
    assert queue.service.mean == pytest.approx(3, rel=0.15)
