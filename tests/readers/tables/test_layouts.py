"""A known panel, written in many layouts, steps and spellings, is read exactly or refused with advice that works."""

import random
import re
import shlex

import pandas as pd
import pytest

import posl
from posl.engine.task import Task
from posl.readers.inputs import take_inputs
from posl.readers.tables import grids


def written(**formats):
    return lambda times: {label.replace("_", " "): times.strftime(each) for label, each in formats.items()}


def quarters(pattern):
    return lambda times: {"period": [pattern.format(y=time.year, q=time.quarter) for time in times]}


def hour_ending(times):
    before = times - pd.Timedelta("1h")
    return {"Date": before.strftime("%Y-%m-%d"), "Hour": before.hour + 1}


def slots(times):
    return {"date": times.strftime("%Y-%m-%d"), "slot": times.hour * 2 + times.minute // 30}


WITHIN_A_DAY = [
    written(timestamp="%Y-%m-%dT%H:%M:%SZ"),
    written(when="%d/%m/%Y %H:%M"),
    written(Date="%m/%d/%Y", Start_Time="%I:%M:%S %p"),
    written(Datum="%d.%m.%Y", Uhrzeit="%H:%M"),
    written(date="%Y%m%d", time="%H%M"),
    written(date="%Y-%m-%d", hour="%H", minute="%M"),
    written(year="%Y", month="%m", day="%d", hour="%H", minute="%M"),
    written(Year="%Y", Month="%b", Day="%d", Time="%H:%M"),
    written(date="%Y-%m-%d %H:%M", hour="%H", month="%m"),
    lambda times: {"date": (times - pd.Timestamp("1899-12-30")).days, "time": times.strftime("%H:%M")},
    lambda times: {"time": times.as_unit("s").asi8},
    lambda times: {"date": times.strftime("%Y-%m-%d"), "minute": times.hour * 60 + times.minute},
]
HOURS = [hour_ending, written(Order_Date="%Y-%m-%d", hr="%H"), written(time="%Y%m%d%H"), written(ds="%F", hour="%H00")]
DAYS = [
    written(date="%Y-%m-%d"),
    written(day="%d %b %Y"),
    written(date="%Y%m%d"),
    written(Order_Date="%m/%d/%Y"),
    written(year="%Y", month="%m", day="%d"),
    written(month="%Y-%m", day="%d"),
    written(date="%F", year="%Y", day="%a"),
    lambda times: {"date": (times - pd.Timestamp("1899-12-30")).days},
]
MONTHS = [
    *(written(month=each) for each in ("%b-%y", "%B %Y", "%Y%m", "%Y-%m", "%m/%Y", "%YM%m", "%y-%b")),
    written(date="%Y%m"),
    written(year="%Y", month="%B"),
    written(Year="%Y", Month="%m"),
]
QUARTERS = [
    *map(quarters, ("{y}Q{q}", "{y}-Q{q}", "Q{q} {y}", "{q}Q{y}")),
    lambda times: {"year": times.year, "quarter": times.quarter},
]
WEEKS = [written(week="%G-W%V"), written(week="%G%V"), written(year="%G", week="%V")]
# By the step as posl spells it: pandas' name for it, and the ways to write its times.
STEPS = {
    "30min": ("30min", [*WITHIN_A_DAY, slots]),
    "1h": ("h", WITHIN_A_DAY + HOURS),
    "1d": ("D", DAYS),
    "1bd": ("B", DAYS),
    "1w": ("W-MON", DAYS + WEEKS),
    "1mo": ("MS", DAYS[:5] + MONTHS),
    "3mo": ("QS", MONTHS + QUARTERS),
    "1y": ("YS", [DAYS[0], written(year="%Y"), written(ds="%Y"), written(date="%Y")]),
}
CASES = [(step, at) for step, (_, spellings) in STEPS.items() for at in range(len(spellings))]
SHOPS = ["north", "south", "west"]

# Each takes the columns of the time and a frame with `shop` and `sales`.
LAYOUTS = {
    "named": lambda time, rows: rows.rename(columns={"shop": "unique_id"}),
    "unnamed": lambda time, rows: rows,
    "numbered rows": lambda time, rows: rows.assign(id=range(len(rows))),
    "within a region": lambda time, rows: rows.assign(subject_id="all"),
    "long": lambda time, rows: rows.rename(columns={"sales": "value"}).assign(metric="sales"),
    "long by other names": lambda time, rows: rows.rename(columns={"sales": "amount"}).assign(kind="sales"),
    "a column each": lambda time, rows: rows.pivot(index=time, columns="shop", values="sales").reset_index(),
}


def advised(message, day_first):
    """The flags that a message ends up with, as someone who knows the table would choose among them."""
    if "--date-order" in message:
        return ["--date-order", "dmy" if day_first else "mdy"]
    choice = re.split(r" if it does|\. If the table is right", message)[0]
    flags = re.findall(r"--panel|--time-unit excel|--column \w+=(?!NAME)(?:'[^']*'|[\w+]+)", choice)
    assert flags, message
    return shlex.split(" ".join(flags))


@pytest.mark.parametrize(("step", "spelling"), CASES)
def test_a_panel_is_read_exactly_or_the_advice_works(load, monkeypatch, step, spelling):
    draw = random.Random(f"{step} {spelling}")
    frequency, spellings = STEPS[step]
    start = pd.Timestamp("1975" if step == "1y" else "2011") + pd.Timedelta(days=draw.randrange(3000))
    times = pd.date_range(start, periods=draw.randrange(52, 60), freq=frequency)
    truth = {(shop, time): float(draw.randrange(1000)) for shop in SHOPS for time in times}
    time = spellings[spelling](pd.DatetimeIndex([time for _, time in truth]))
    rows = pd.DataFrame({**time, "shop": [shop for shop, _ in truth], "sales": truth.values()})
    layout = draw.choice([*LAYOUTS])
    table = LAYOUTS[layout]([*time], rows)
    if layout == "a column each":  # Pivoting sorts by the spelling.
        table = rows[[*time]].drop_duplicates().merge(table)
    table = table[:: draw.choice([1, -1])]
    monkeypatch.setattr(grids, "CHUNK_ROWS", draw.choice([100, 1000]))
    content, flags = table.to_csv(index=False, sep=draw.choice(",;\t")), ["--target", "sales"]
    for _ in range(5):
        try:
            load(content, shlex.join(flags))
            break
        except posl.PoslError as refusal:
            flags += advised(str(refusal), day_first=bool({"when", "Datum"} & time.keys()))
    else:
        pytest.fail(f"{layout}: {flags} do not do")
    read = {(each.subject_id.split("/")[-1], each.time.replace(tzinfo=None)): each for each in load.observations}
    assert {key: each.values["sales"] for key, each in read.items()} == truth, (layout, flags)
    assert len(load.observations) == len(truth)
    assert load.settings.step_seconds == Task(step=step).changes(load.settings.step)["step_seconds"]
    assert (load.settings.step.unit == "business_day") == (step == "1bd")
    assert list(take_inputs(table, None, None, None, keywords_of(flags)).observations) == load.observations


def keywords_of(flags):
    keywords, words = {"columns": {}}, iter(flags)
    for flag in words:
        if flag == "--column":
            keywords["columns"].update([next(words).split("=")])
        else:
            keywords[flag[2:].replace("-", "_")] = flag == "--panel" or next(words)
    return keywords


def test_numbered_steps_are_no_years(load):
    load("unique_id,ds,y\n" + "".join(f"a,{step},1\n" for step in range(1790, 2030)))
    assert (load.settings.target, load.settings.step.unit, len(load.observations)) == ("y", "number", 240)


@pytest.mark.parametrize(
    ("content", "times"),
    [
        ("date,minute,v\n2024-03-14,0,1\n2024-03-14,50,1\n2024-03-15,70,1\n", ["1970-01-01 00:00", "1970-01-01 01:10"]),
        ("date,hours,v\n2024-03-14,8,1\n2024-03-15,6,1\n2024-03-16,7,1\n", ["2024-03-14", "2024-03-16"]),
        ("date,time,v\n2024-03-14,23:00,1\n2024-03-14,24:00,1\n", ["2024-03-14 23:00", "2024-03-15"]),
        ("time,v\n2024-03-14 23:00,1\n2024-03-14 24:00,1\n", ["2024-03-14 23:00", "2024-03-15"]),
        ("time,v\n14.03.2024 23:00 - 15.03.2024 00:00,1\n", ["2024-03-14 23:00"] * 2),
        ("day,hour,v\n1,22,1\n1,23,1\n2,0,1\n", ["1970-01-02 22:00", "1970-01-03"]),
        ("year,day,minute,v\n2020,Mon,0,1\n2020,Tue,5,1\n", ["1970-01-01", "1970-01-01 00:05"]),
        ("year,month,day,hour,v\n2024.0,3.0,14.0,8.0,1\n", ["2024-03-14 08:00"] * 2),
        ("month,v\nDec-49,1\nJan-50,1\n", ["1949-12-01", "1950-01-01"]),
        (",v\n2024-03-14,1\n2024-03-15,1\n", ["2024-03-14", "2024-03-15"]),
    ],
)
def test_the_first_and_last_times(load, content, times):
    load(content, "--target v")
    assert [load.observations[at].time for at in (0, -1)] == [pd.Timestamp(time, tz="UTC") for time in times]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("date,v\nJan-20,1\nJan-21,1\nJan-22,1\n", "'Jan-20' may be a day of no year"),
        ("month,day,v\n1,31,1\n2,1,1\n", "is a day of no year"),
        ("year,month,day,v\n2023,2,28,1\n2023,2,29,1\n", "line 3: '29' is a day that the calendar does not have"),
        ("date,v\n2020Q1,1\n2020Q5,1\n", "line 3: '2020Q5' is not a valid time"),
        ("date,v\n2020-01-01,1 GiB\n2020-01-02,900 MiB\n", "without their units"),
    ],
)
def test_what_cannot_be_known_is_refused(load, content, message):
    with pytest.raises(posl.PoslError, match=message):
        load(content, "--target v")


def test_a_column_for_each_date(load):
    content = "region,country,1/30/20,1/31/20,2/1/20\nx,a,1,2,3\nx,b,4,,6\n"
    with pytest.raises(posl.PoslError, match="--panel"):
        load(content)
    assert load(content, "--panel") == [(who, {"value": v}) for who, v in zip("abaab", (1, 4, 2, 3, 6), strict=True)]
    assert load.observations[-1].time == pd.Timestamp("2020-02-01T00:00Z")


def test_a_panel_leaves_out_columns_of_words_and_reads_percentages(load):
    assert load("date,remark,a,b\n2024-01-01,fine,1%,2.5%\n", "--panel") == [("a", {"value": 1}), ("b", {"value": 2.5})]
    assert "values of 'remark' (1)" in load.report


def test_a_model_remembers_its_columns(load):
    days = pd.date_range("2024-01-01", periods=80)
    table = pd.DataFrame({"Tag": days.repeat(2), "Laden": ["a", "b"] * 80, "Umsatz": [at % 14 for at in range(160)]})
    columns = {"time": "Tag", "subject_id": "Laden", "sales": "Umsatz"}
    library = {"preset": "bare", "historical": {"line": {"kind": "linear"}}}
    posl.train(table, settings=library, target="sales", horizon=1, columns=columns).save("model")
    expected = load(table.to_csv(index=False), "--model model")
    assert expected[:2] == [("a", {"sales": 0}), ("b", {"sales": 1})]
    assert "trained with --column time=Tag" in load.report
    ours = table.rename(columns={theirs: name for name, theirs in columns.items()})
    assert load(ours.to_csv(index=False), "--model model") == expected
    assert load(table.assign(net=7).to_csv(index=False), "--model model --column sales=net")[0] == ("a", {"sales": 7})
