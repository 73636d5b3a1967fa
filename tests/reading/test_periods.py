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
        (PLAN + "Razem;97,5;7\n", "calls", "line 7 has no time of day"),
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


LABELLED = "period,calls\nearly,30\nnoon,60\nlate,15\n"


@pytest.mark.parametrize(
    ("text", "column", "warning"),
    [
        (LABELLED + "Total calls,105\n", "", "line 5 sums up"),
        (LABELLED + "Summe,105\n", "calls", "line 5 sums up"),
        ("calls\n30\n60\n15\nTotal 105\n", "", "line 5 sums up"),
        ("calls\n\n30\n60\n15\n", "", "line 2 is empty"),
        ("30\n60\n\n15\n", "", "line 3 is empty"),
        (LABELLED.replace("early", "night,\nearly"), "", "line 2, 'night', has no number"),
        ("calls\nunknown\n30\n60\n15\n", "", "line 2, 'unknown', has no number"),
        ("calls\nunknown\n30\n60\n15\n", "calls", "line 2, 'unknown', has no number"),
        (",08:00,08:30,09:00,Total\nTotal calls,30,60,15,105\n", "", "column 5 has no time"),
        ("08:00,30\n08:15,60\n08:30,15\n", "", "lines 1 and 2 are 15 minutes apart, but every is 30"),
        ("08:00,08:15,08:30\n30,60,15\n", "", "columns 1 and 2 are 15 minutes apart"),
    ],
)
def test_a_doubtful_row_is_named_in_a_warning(tmp_path, text, column, warning):
    (tmp_path / "plan.csv").write_text(text)
    with pytest.warns(qc.QueueCheckWarning, match=warning):
        assert loaded(tmp_path, column=column)["arrivals"]["rate"] == [1, 2, 0.5]


def test_a_total_without_a_known_label_gives_a_warning(tmp_path):
    (tmp_path / "plan.csv").write_text("30\n60\n15\n105\n")
    with pytest.warns(qc.QueueCheckWarning, match="line 4 holds the sum"):
        assert loaded(tmp_path, column="")["arrivals"]["rate"] == [1, 2, 0.5, 3.5]


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (LABELLED + ",105\n", "line 5 has no label"),
        (LABELLED.replace("30", "n/a"), "line 2, column 2 holds 'n/a'"),
        ("calls\nn/a\n30\n60\n", "line 2, column 1 holds 'n/a'"),
        ("-\n30\n60\n", "line 1, column 1 holds '-'"),
        ("08:00,\n08:30,30\n09:00,60\n", "line 1, column 2 is empty"),
        ("start,calls\n2024-03-04 08:00,\n2024-03-04 08:30,30\n", "line 2, column 2 is empty"),
        ("08:00,08:30,09:00\n,30,60\n", "line 2, column 1 is empty"),
        ("calls,n/a,30,60\n", "line 1, column 2 holds 'n/a'"),
        ("period,calls\nTotal,105\nAverage,35\n", "no numbers but totals"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*sums up")
def test_a_period_without_a_number_or_a_label_is_refused(tmp_path, text, reason):
    (tmp_path / "plan.csv").write_text(text)
    with pytest.raises(qc.InvalidInputError, match=reason):
        loaded(tmp_path, column="")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text",
    [
        "Week,12\nPrinted,2024-03-04 17:05\n\n" + LABELLED,
        "start,calls\nMonday,\n08:00,30\n08:30,60\n09:00,15\n",
        "start,calls,remark\n08:00,30,average day\n08:30,60,\n09:00,15,\n",
        "team,start,calls\nTotal,08:00,30\nTotal,08:30,60\nTotal,09:00,15\n",
        "calls\n# forecast\n30\n60\n15\n\n",
    ],
)
def test_an_ordinary_table_is_read_without_a_warning(tmp_path, text):
    (tmp_path / "plan.csv").write_text(text)
    assert loaded(tmp_path)["arrivals"]["rate"] == [1, 2, 0.5]


@pytest.mark.parametrize("number", ["1\u00a0200", "1\u202f200", "\uff11200\uff0e0"])
def test_typographic_numbers_are_read(tmp_path, number):
    (tmp_path / "plan.csv").write_text(LABELLED.replace("30", number), encoding="utf-8")
    assert loaded(tmp_path, column="")["arrivals"]["rate"] == [40, 2, 0.5]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("every", ["1200", "20", "0.333", '"1/72"', "1"])
def test_every_may_be_in_any_usual_unit(tmp_path, every):
    (tmp_path / "plan.csv").write_text("08:00,3\n08:20,6\n")
    scenario = SCENARIO.format(file="plan.csv", column="").replace("every = 30", f"every = {every}")
    (tmp_path / "day.toml").write_text(scenario.replace("120\n", "1\n"))
    qc.load(tmp_path / "day.toml")
