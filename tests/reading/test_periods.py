import datetime

import openpyxl
import pytest

import queuecheck as qc

SCENARIO = """time = "continuous"
horizon = 120
service = {{ kind = "exponential", rate = 1 }}
arrivals = {{ kind = "poisson", every = 30, rate = {{ file = "{file}", per = 30{column} }} }}
"""
PLAN = "Monday\nStart;Calls;Agents\n08:00;30;2\n08:30;7,5;1\n09:00;0;1\n09:30;60;3\n"


def loaded(folder, file="plan.csv", column="calls", more=""):
    (folder / "day.toml").write_text(SCENARIO.format(file=file, column=column and f', column = "{column}"') + more)
    (scenario,) = qc.load(folder / "day.toml")
    return scenario.queue.to_dict()


def test_calls_and_agents_come_from_one_table(tmp_path):
    (tmp_path / "plan.csv").write_text(PLAN + "Total;97,5;7\n")
    with pytest.warns(qc.QueueCheckWarning, match="line 7 sums up"):
        queue = loaded(tmp_path, more='servers = { every = 30, counts = { file = "plan.csv", column = "agents" } }')
    assert (queue["arrivals"]["rate"], queue["servers"]["counts"]) == ([1, 0.25, 0, 2], [2, 1, 1, 3])


def test_a_total_is_skipped_wherever_it_stands(tmp_path):
    (tmp_path / "plan.csv").write_text(PLAN.replace("08:00", "Total;97,5;7\n08:00"))
    with pytest.warns(qc.QueueCheckWarning, match="line 3 sums up"):
        assert loaded(tmp_path)["arrivals"]["rate"] == [1, 0.25, 0, 2]


def test_a_workbook_with_times_of_day_needs_no_column(tmp_path):
    book = openpyxl.Workbook()
    for row in [("Start", "Calls"), *((datetime.time(8 + i // 2, i % 2 * 30), 30 * i) for i in range(4))]:
        book.active.append(row)
    book.save(tmp_path / "plan.xlsx")
    assert loaded(tmp_path, "plan.xlsx", "")["arrivals"]["rate"] == [0, 1, 2, 3]


@pytest.mark.parametrize("text", ["30\n60\n90\n", "30,60,90\n", "08:00,08:30,09:00\n30,60,90\n"])
def test_a_bare_column_or_row_is_read(tmp_path, text):
    (tmp_path / "plan.csv").write_text(text)
    assert loaded(tmp_path, column="")["arrivals"]["rate"] == [1, 2, 3]


@pytest.mark.parametrize(
    ("text", "column", "reason"),
    [
        (PLAN, "", "choose one with column"),
        (PLAN, "cals", "did you mean 'Calls'"),
        (PLAN.replace("09:00;0;1\n", "") + "10:00;1;1\n", "calls", "line 5: 09:30 follows 08:30"),
        (PLAN.replace("08:00;30;2", "08:00;;"), "calls", "line 3, column 2 is empty"),
        (PLAN + "Summe;97,5;7\n", "calls", "line 7 has no time of day"),
        (PLAN + ";97,5;7\n", "calls", "line 7 has no time of day"),
        (PLAN.replace("09:00", "Morning;37,5;3\n09:00"), "calls", "line 5 has no time of day"),
        ("start,2024\n08:00,30\n08:30,60\n", "2", "line 1 has no time of day"),
        ("start,calls\n09:00,30\n08:30,60\n08:00,90\n", "calls", "run backwards"),
        ("08:00,08:30,09:00,10:00\n30,60,90,30\n", "", "10:00 follows 09:00"),
        ("start;calls\n08:00;950\n08:30;1.200\n", "calls", "decimals or thousands"),
    ],
)
def test_a_table_that_could_be_misread_is_refused(tmp_path, text, column, reason):
    (tmp_path / "plan.csv").write_text(text)
    with pytest.raises(qc.InvalidInputError, match=reason):
        loaded(tmp_path, column=column)
