import itertools

import pytest

from hl7_messages import message, obx, oru, segment
from posl.readers.clinical.hl7 import read_hl7
from posl.readers.shared.recording import ReadOptions
from posl_schemas.loading import load_settings


def read(*messages):
    return read_hl7("".join(messages), "ward.hl7", ReadOptions(load_settings()))


def subject_of(**header):
    return read(oru(obx(), **header)).readings.subject_id[0]


@pytest.mark.parametrize(
    ("location", "subject"),
    {
        "^^4": "bed-4",
        "ICU^^B": "bed-ICU-B",
        "ICU&&^3^B^^O^N": "bed-ICU-3-B",
        "ICU^3^B^North": "bed-North-ICU-3-B",
        "ICU^3": "bed-ICU^3",
        "^^&24": "bed-^^&24",
        "^^ICU&Bed5&1001&0&0": "bed-^^ICU&Bed5&1001&0&0",
        "ICU^3^B^^^^East": "bed-ICU^3^B^^^^East",
    }.items(),
)
def test_a_beds_id(location, subject):
    assert subject_of(patient="", bed=location) == subject


def test_no_two_locations_share_an_id():
    spellings = ["", "1", "1-1", "1&1", "&1", "1\\S\\1"]
    locations = ["^".join(parts) for parts in itertools.product(spellings, repeat=4) if any(parts[1:3])]
    locations += ["^^1\\T\\1", "^^1^^^^1", "^^1^^^^^1"]
    recording = read(*(oru(obx(), patient="", bed=location) for location in locations))
    assert recording.readings.subject_id.nunique() == len(locations)


@pytest.mark.parametrize(
    "repeats", [["7^^^H^MR", "1^^^H^AN", "2^^^H^PI"], ["7^^^A^PI", "1^^^B^PI", "^^^H^MR"], ["7", "8", "1^^^^SS"]]
)
def test_a_patients_id_does_not_depend_on_the_order_of_repeats(repeats):
    assert {subject_of(patient="~".join(order)) for order in itertools.permutations(repeats)} == {"7"}


def at(minute):
    return f"2021010112{minute:02}+0000"


def bedside(minute, bed="ICU^3^B"):
    return oru(obx(), patient="", bed=bed, time=at(minute))


def exits(recording):
    return [(row.subject_id, row.time.minute) for row in recording.readings.itertuples() if getattr(row, "exit", False)]


def test_a_backdated_exit_follows_the_last_reading_before_it_and_counts_once():
    discharge = message("ADT^A03", segment("EVN", f6=at(3)), patient="")
    recording = read(bedside(5), bedside(2), discharge, bedside(10), discharge, bedside(11))
    assert exits(recording) == [("bed-ICU-3-B", 5)]
    assert recording.ignored == {"exits that came again": 1}


@pytest.mark.parametrize("event", ["A02", "A06", "A12"])
def test_a_transfer_ends_the_stays_of_both_beds(event):
    transfer = message(f"ADT^{event}", bed="^^2", visit={"f6": "^^1"}, sent=at(4))
    assert exits(read(bedside(3, "^^1"), bedside(5, "^^2"), transfer)) == [("bed-1", 4), ("bed-2", 5)]
    assert exits(read(transfer)) == [("bed-1", 4), ("bed-2", 4)]
    assert exits(read(oru(obx()), transfer)) == []


def test_a_swap_ends_the_stays_of_both_beds():
    swap = message("ADT^A17", segment("PID", f3="7"), segment("PV1", f3="^^2"), bed="^^1")
    assert exits(read(swap)) == [("bed-1", 0), ("bed-2", 0)]


def test_the_next_patient_in_a_bed_has_a_baseline_of_their_own():
    recording = read(bedside(1), message("ADT^A03", sent=at(2)), bedside(3).replace("19500602|F", "19900602|M"))
    assert not recording.baselines
    assert recording.readings.baseline.dropna().tolist() == [
        {"age": age, "sex": sex, "location": "ICU/3/B"} for age, sex in [(70, "F"), (30, "M")]
    ]


@pytest.mark.parametrize("event", ["A18", "A34", "A40", "A47"])
def test_a_merge_ends_the_retired_id_alone(event):
    merge = message(f"ADT^{event}", segment("MRG", f1="9^^^H^AN~temp^^^Hospital^PI"), sent=at(1))
    assert exits(read(oru(obx()), oru(obx(), patient="temp", time=at(2)), merge)) == [("temp", 2)]
    assert exits(read(oru(obx()), message(f"ADT^{event}", segment("MRG", f1="0042")))) == []
