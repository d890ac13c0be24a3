"""A table that was misunderstood stops the run, and the advice mends it. An honest one goes through."""

import re

import pandas as pd
import pytest

import posl
from posl.cli import _parser
from posl.cli.options import take_in
from posl.readers.tables import grids


def table(header, row, count=24):
    return "\n".join([header, *map(row, range(count))]) + "\n"


def day(at):
    return f"2024-01-{at + 1:02}"


# The content, the flags at first, the advice, and then the numbers of subjects and of observations.
MISREAD = {
    "an id for each row": (table("id,date,v", lambda i: f"{i},{day(i)},{i}"), "", "--column subject_id=none", 1, 24),
    "two keys": (
        table("id,date,store,item,v", lambda i: f"{i},{day(i // 4)},{i % 2},{i // 2 % 2},{i}"),
        "",
        "--column subject_id=store+item",
        4,
        24,
    ),
    "series one after another": (
        table("unique_id,date,price,sku,v", lambda i: f"a,{day(i % 12)},{i % 5}.5,{'xy'[i // 12]},{i}"),
        "",
        "--column subject_id=unique_id+sku",
        2,
        24,
    ),
    "the date alone": (
        table("Date,Start Time,v", lambda i: f"{day(i // 6)},{i % 6}:00,{i}"),
        "--column time=Date",
        "--column time='Date+Start Time'",
        1,
        24,
    ),
    "the hour alone": (
        table("Datum,Hour,v", lambda i: f"{day(i // 6)},{i % 6},{i}"),
        "",
        "--column time=Datum+Hour",
        1,
        24,
    ),
    "hours that never collide": (
        table("Datum,Hour,v", lambda i: f"{day(i)},{23 - i},{i}"),
        "",
        "--column time=Datum+Hour",
        1,
        24,
    ),
    "rows outside a stay": (
        table("stay_id,person_id,date,v", lambda i: f"{'7' * (i < 9)},1,{day(i)},{i}"),
        "",
        "--column subject_id=person_id",
        1,
        24,
    ),
    "transactions": (table("date,v", lambda i: f"{day(i // 3)},{i}"), "", "--as-is", 1, 24),
    "rows with no time": (table("date,v", lambda i: f"{day(i) * (i % 2)},{i}"), "", "--as-is", 1, 12),
}


@pytest.mark.parametrize(("content", "flags", "advice", "subjects", "count"), MISREAD.values(), ids=MISREAD)
def test_the_advice_works(load, monkeypatch, content, flags, advice, subjects, count):
    monkeypatch.setattr(grids, "CHUNK_ROWS", 13)
    with pytest.raises(posl.PoslError, match=re.escape(advice) + "[ .]|" + re.escape(advice) + "$"):
        load(content, f"--target v {flags}")
    read = load(content, f"--target v {flags} {advice}")
    assert (len({subject for subject, _ in read}), len(read)) == (subjects, count)
    assert load.observations[0].time.year == 2024
    load(content, f"--target v {flags} --as-is")
    assert re.search("1970|rows with no|two readings|time of another", load.report)


def test_dates_that_were_given_a_unit(load):
    with pytest.raises(posl.PoslError, match="leave out --time-unit"):
        load("date,v\n20240101,1\n20240102,2\n", "--target v --time-unit s")


def test_a_target_that_is_mostly_something_else(load):
    content = table("minute,map", lambda i: f"{i},{150 + 5 * i}")
    with pytest.raises(posl.PoslError, match=r"13 of 24 readings of 'map' lie above 200.*--target NAME"):
        load(content)
    load(table("minute,map", lambda i: f"{i},{70 if i % 2 else 9.5}"))
    assert "12 of 24 readings of 'map' lie under 20" in load.report


HONEST = {
    "a line that is mostly off": table("minute,map", lambda i: f"{i},{70 * (i > 20)}"),
    "rows that came twice": table("minute,map", lambda i: f"{i // 2},{70 + i // 2}"),
    "subjects that mostly have one reading": table("id,minute,map", lambda i: f"{min(i, 22)},{i},70"),
    "a sparse target": table("minute,map,hr", lambda i: f"{i},{'70' * (i % 9 == 0)},80"),
    "dates of birth": table("id,born,minute,map", lambda i: f"{i % 6},{day(i % 6)},{i},70"),
    "elapsed time beside the clock's": table("hour,Datum,map", lambda i: f"{6 * i},{day(i // 4)},70"),
}


@pytest.mark.parametrize("content", HONEST.values(), ids=HONEST)
def test_an_honest_table_goes_through(load, content):
    assert len(load(content)) == 24


def test_one_reading_of_each_subject_may_be_sent_or_be_one_of_several_files(load, tmp_path):
    (folder := tmp_path / "days").mkdir()
    for at in 0, 1:
        (folder / f"{at}.csv").write_text(table("id,date,map", lambda i, at=at: f"{i},{day(at)},70"))
    assert len(load(None, name="days")) == 48
    with take_in(_parser().parse_args(["produce", "days/0.csv"]), is_whole=False)[0] as intake:
        intake.require_target()
        assert len(list(intake.observations())) == 24


def test_a_frame_is_guarded_too():
    frame = pd.DataFrame({"time": pd.to_datetime([at // 2 for at in range(24)]), "v": range(24)})
    with pytest.raises(posl.PoslError, match=r"within one second of 1970.*as_is=True"):
        posl.forecast(frame, target="v")


@pytest.mark.parametrize("other", ["High\u00a0Street", "high street", "High  Street", "High Street\u200b"])
def test_ids_that_look_alike_are_named(load, other):
    load(f"id,minute,map\nHigh Street,0,70\n{other},1,70\n")
    assert f"'High Street' and {other!r} are read as two subjects" in load.report
