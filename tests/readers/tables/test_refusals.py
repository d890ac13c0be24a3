"""Each refusal names a flag, and the file is read rightly with it."""

import io
import re
from pathlib import Path

import pandas as pd
import pytest

import posl

ROWS = "{0},0,70\n{0},1,70\n{1},2,70\n{1},3,70\n"


def sheets(**tables):
    file = io.BytesIO()
    with pd.ExcelWriter(file) as book:
        for name, table in tables.items():
            pd.DataFrame(table).to_excel(book, sheet_name=name, index=False)
    return file.getvalue()


# The content, the advice as the message has it, what the user adds to it, and the subjects.
REFUSALS = [
    ("Room No,minute,map\n" + ROWS.format(1, 2), "--column subject_id='Room No'", "", "1 1 2 2"),
    ("who,minute,map\n" + ROWS.format("a", "b"), "--column subject_id=who", "", "a a b b"),
    ("who,minute,map\n" + ROWS.format("a", "b"), "--column subject_id=none", "", "in in in in"),
    ("k,minute,map\n1,0,70\n2,0,70\n1,1,70\n2,1,70\n", "--column subject_id=k", "", "1 2 1 2"),
    ("k,minute,name,value\na,0,map,70\nb,0,map,70\n", "--column subject_id=k", "", "a b"),
    ("mrn,visit_id,minute,map\na,1,0,70\nb,1,1,70\n", "--column subject_id=mrn+visit_id", "", "a/1 b/1"),
    (
        "ward,bed,minute,map\na,1,0,70\nb,1,0,70\na,1,1,70\nb,1,1,70\n",
        "--column subject_id=ward+bed",
        "",
        "a/1 b/1 a/1 b/1",
    ),
    ("stay_id,who,minute,map\n,a,0,70\n", "--column subject_id=NAME", "who", "a"),
    ("minute,MAP,IBP1 Mean\n0,95,70\n", "--column map='IBP1 Mean'", "", "in"),
    ("minute,MAP,IBP1 Mean\n0,70,20\n", "--column map=MAP", "", "in"),
    ("minute,MBP,ABPm\n0,95,70\n", "--column map=ABPm", "", "in"),
    ("minute,A/ART_MBP,B/ART_MBP\n0,95,70\n", "--column map=B/ART_MBP", "", "in"),
    ("minute,map,map\n0,95,70\n", "--column map='map#2'", "", "in"),
    ("minute,name,value\n0,Mean BP,95\n0,ABP Mean,70\n", "--column map='ABP Mean'", "", "in"),
    ("minute,name,value\n0,Mean BP,95\n0,P1 Mean,70\n", "--column map='P1 Mean'", "", "in"),
    ("minute,itemid,value\n0,6642,70\n", "--column map=NAME", "6642", "in"),
    ("minute,NBPm\n0,70\n", "--column map=nbp_mean", "", "in"),
    ("time,time,map\n2021-01-01,x,70\n", "--column time='time#1'", "", "in"),
    ("id,id,minute,map\na,b,0,70\n", "--column subject_id='id#2'", "", "b"),
    ("when,map\n2021-01-01,70\n", "--column time=NAME", "when", "in"),
    ("minute,map\n0,70,5\n", "--drop-extra-cells", "", "in"),
    ("minute,map\n" + "\n" * 100 + "0,70,1,2,3\n", "--drop-extra-cells", "", "in"),
    ("minute,map (psi)\n0,70\n", "--unit map=mmhg", "", "in"),
    ("minute,map\n0,9.3326\n", "--unit map=UNIT", "kPa", "in"),
    ("minute;map\n0;70,000\n", "--decimal ,", "", "in"),
    ("minute,map,hr\n0,70,off\n", "--missing", " off", "in"),
    ("time,map\n2021-01-01,70\n0000-00-00,1\n", "--missing", " 0000-00-00", "in"),
    ("time,map\n01/02/2021,70\n", "--date-order dmy", "", "in"),
    ("time,map\n5,70\n", "--time-unit ms", "", "in"),
    ("time,map\n23:59,70\n00:00,70\n", "--time-unit h", "", "in in"),
    ("id,minute,map,note\nZoë,0,70,".encode() + b"\xe9\n", "--encoding", " latin-1", "ZoÃ«"),
    (sheets(a={"minute": [0], "map": [95]}, b={"minute": [0], "map": [70]}), "--sheet", " b", "in"),
]


@pytest.mark.parametrize(("content", "advice", "own", "subjects"), REFUSALS, ids=[each[1] for each in REFUSALS])
def test_the_advice_works(load, content, advice, own, subjects):
    with pytest.raises(posl.PoslError, match=re.escape(advice)):
        load(content)
    got = load(content, re.sub("NAME|UNIT", "", advice) + own)
    assert got == [(subject, {"map": pytest.approx(70, abs=0.01)}) for subject in subjects.split()]


def test_the_advice_on_a_subjects_file_works(load):
    Path("people.csv").write_text("Nr,age\na,50\n")
    with pytest.raises(posl.PoslError, match="--column subject_id=NAME"):
        load("id,minute,map\na,0,70\n", "--subjects people.csv")
    load(None, "--subjects people.csv --column subject_id=Nr")
    assert load.observations[0].baseline == {"age": 50}


def test_one_workbook_may_hold_readings_and_subjects(load):
    book = sheets(vitals={"id": ["a"], "minute": [0], "map": [70]}, people={"id": ["a"], "age": [50]})
    load(book, "--subjects in.csv")
    assert load.observations[0].baseline == {"age": 50}


@pytest.mark.parametrize("cells", [{"time": "01/02/2021"}, {"time": 5}, {"time": "x1"}, {"map": "off"}])
def test_a_caller_in_python_hears_of_no_flag(cells):
    with pytest.raises(posl.PoslError) as refusal:
        posl.forecast(pd.DataFrame([{"subject_id": "a", "time": "2021-01-01", "map": 70} | cells]))
    assert "--" not in str(refusal.value)
