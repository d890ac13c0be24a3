"""Whose reading it is, of what, and when: in files and through the gateway."""

import json
import socket
import threading
from contextlib import ExitStack
from itertools import permutations
from pathlib import Path

import pytest

from hl7_messages import message, obx, oru, segment
from posl.live.gateway import Gateway, Limits
from posl.live.mllp import framed, frames
from posl.readers.intake import Intake
from posl.readers.shared.recording import ReadOptions
from posl_schemas.errors import PoslError
from posl_schemas.loading import load_settings

LOINC, SNOMED, MDC = "http://loinc.org", "http://snomed.info/sct", "urn:iso:std:iso:11073:10101"
GENERIC = {"map": "8478-0", "sbp": "8480-6", "dbp": "8462-4"}
OTHER_SITES = [
    (LOINC, "8414-5", ""),
    (SNOMED, "276769008", ""),
    (MDC, "150047", ""),
    (MDC, "150052", ""),
    (MDC, "150071", ""),
    (MDC, "150085", ""),
    (MDC, "150107", ""),
    (MDC, "153611", ""),
    (LOINC, "76530-5", ""),
    (MDC, "150301", ""),
    ("local", "7", "Right ventricular pressure"),
    ("local", "7", "PAPm"),
    ("local", "7", "NIBP"),
]


def read_files(folder, texts, config=None):
    for number, text in enumerate(texts):
        Path(folder, f"{number:02}.txt").write_text(text)
    with Intake(ReadOptions(load_settings(config))) as intake:
        intake.add_files(sorted(folder.glob("*.txt")))
        return list(intake.observations())


def through_gateway(messages, publish):
    """Each message has a connection of its own, as ADT and monitors have. Returns the answers."""
    gateway = Gateway(("127.0.0.1", 0), publish, ReadOptions(load_settings()), Limits(10_000, 64, 60))
    with gateway, ExitStack() as stack:
        threading.Thread(target=gateway.serve_forever, args=(0.001,)).start()
        stack.callback(gateway.shutdown)
        answers = []
        for text in messages:
            with socket.create_connection(gateway.server_address) as connection:
                connection.sendall(framed(text.encode()))
                answers.append(next(frames(connection, 10_000, 60)).split(b"MSA|")[1][:2].decode())
        return answers


@pytest.fixture(params=["one file", "a file each", "ADT first", "gateway"])
def hl7(request, tmp_path):
    def read(*messages):
        if request.param == "gateway":
            published = []
            assert set(through_gateway(messages, published.extend)) == {"AA"}
            return published
        if request.param == "ADT first":
            messages = sorted(messages, key=lambda text: "ADT^" not in text)
        return read_files(tmp_path, messages if request.param == "a file each" else ["".join(messages)])

    return read


@pytest.fixture
def fhir(tmp_path):
    return lambda *resources, config=None: read_files(tmp_path, ["\n".join(map(json.dumps, resources))], config)


def readings(observations):
    return [(name, value) for each in observations for name, value in each.values.items() if value is not None]


def concept(*codings):
    return {"coding": [dict(zip(("system", "code", "display"), each, strict=False)) for each in codings]}


def measured(*codings, value=28):
    return {"code": concept(*codings), "valueQuantity": {"value": value}}


def observation(minute=0, value=86, subject="Patient/1", **changes):
    usual = {"subject": {"reference": subject}, "effectiveDateTime": f"2021-01-01T12:{minute:02}:00Z"}
    return {"resourceType": "Observation", **usual, **measured((LOINC, "8478-0"), value=value), **changes}


@pytest.mark.parametrize("site", OTHER_SITES)
def test_another_site_overrules_a_generic_code_in_fhir(fhir, site):
    resources = []
    for generic in ((LOINC, code) for code in GENERIC.values()):
        resources += [observation(**measured(*order)) for order in permutations([generic, site])]
        resources += [
            observation(code=concept(site), valueQuantity=None, component=[measured(generic)]),
            observation(**measured(generic), bodySite=concept(site)),
            observation(**measured(generic), id="member"),
        ]
    panel = observation(code=concept(site), valueQuantity=None, hasMember=[{"reference": "Observation/member"}])
    artery = observation(bodySite=concept((SNOMED, "45631007", "Radial artery")))
    assert readings(fhir(*resources, panel, artery)) == [("map", 86)]


def test_another_site_overrules_a_generic_code_in_hl7(hl7):
    messages = []
    for system, code, text in OTHER_SITES:
        site = f"{code}^{text}^{system}"
        for generic in (f"{each}^^LN" for each in GENERIC.values()):
            rows = [obx(f3=f"{generic}^{site}"), obx(f3=f"{site}^{generic}"), obx(f3=generic, f20=site)]
            rows += [obx(f3=site, value="", f4="1.2.0.0"), obx(f3=generic, f4="1.2.1.1")]
            messages.append(oru(*rows, segment("OBR", f4=site), obx(f3=generic)))
    messages.append(oru(obx(150035, f20="PA"), obx(f3="8478-0^^LN", f17="^Oscillometry")))
    assert readings(hl7(*messages, oru(obx(8478, 86, f3="8478-0^^LN", f20="RA^Right arm^HL70163")))) == [("map", 86)]


@pytest.mark.parametrize(("_", "code", "text"), OTHER_SITES)
def test_another_site_overrules_a_generic_code_in_tables(load, _, code, text):
    site, rows = text or code, ["id,time,name,loinc,snomed_code,site,value"]
    for name, generic in GENERIC.items():
        cells = [f"{name},{site},,", f"{site},{generic},,", f"{name},{generic},{site},", f"{name},{generic},,{site}"]
        rows += [f"a,2021-01-01T12:00Z,{each},28" for each in cells]
    assert load("\n".join([*rows, "a,2021-01-01T12:00Z,map,8478-0,,radial,86"])) == [("a", {"map": 86})]


def test_a_wide_tables_site(load):
    rows = "time,map,hr,body_site\n2021-01-01T12:00Z,86,70,radial\n2021-01-01T12:01Z,28,71,pulmonary artery"
    assert load(rows) == [("in", {"map": 86, "hr": 70}), ("in", {"hr": 71})]


def test_a_mixed_panel_keeps_its_arterial_line_and_other_signals(fhir):
    parts = [measured((MDC, "150039"), value=86), measured((LOINC, "8867-4"), value=70), measured((LOINC, "8480-6"))]
    panel = observation(code={"text": "Pulmonary artery catheter study"}, valueQuantity=None, component=parts)
    assert readings(fhir(panel)) == [("map", 86), ("hr", 70)]


def test_only_the_other_sites_own_code_maps_it(fhir):
    pulmonary = observation(**measured((LOINC, "8478-0"), (LOINC, "8414-5")))
    assert readings(fhir(pulmonary, config={"codes": {"8478-0": "map"}})) == []
    assert readings(fhir(pulmonary, config={"codes": {"8414-5": "map"}})) == [("map", 28)]


def at(minute):
    return f"2021010112{minute:02}+0000"


def exits_around(hl7, *events, patient="7^^^H^MR", visit="V1"):
    before, after = (oru(obx(), patient=patient, time=at(minute), visit={"f19": visit}) for minute in (1, 9))
    subject = patient.partition("^")[0] or "bed-ICU-3-B"
    return sum(each.exit for each in hl7(before, *events, after) if each.subject_id == subject)


def adt(event, *segments, patient="7^^^H^MR", bed="WARD^1", kind="I", visit="", minute=5):
    text = message(f"ADT^{event}", *segments, patient=patient, bed=bed, sent=at(minute), visit={"f19": visit})
    return text.replace("PV1||I|", f"PV1||{kind}|")


@pytest.mark.parametrize(
    ("event", "ends"),
    [
        (adt("A03", visit="V9", kind="E", bed="ED"), 0),
        (adt("A03", visit="V0", bed="ICU^3^B"), 0),
        (adt("A11", visit="V9"), 0),
        (adt("A03", kind="O"), 0),
        (adt("A03", patient="7^^^Other^MR"), 0),
        (adt("A03", patient="7^^^H^SS"), 0),
        (adt("A03", visit="V1"), 1),
        (adt("A03", visit="V1^^^H", kind="E"), 1),
        (adt("A03", kind="E", bed="ICU^3^B"), 1),
        (adt("A03"), 1),
    ],
    ids=range(10),
)
def test_only_the_monitored_visits_end_ends_the_stay(hl7, event, ends):
    assert exits_around(hl7, event) == ends


def test_another_visits_admission_does_not_replace_the_monitored_one(hl7):
    assert exits_around(hl7, adt("A01", visit="V9", minute=3), adt("A03", visit="V9")) == 0


def test_an_admission_gives_the_number_that_the_monitor_lacks(hl7):
    events = adt("A01", visit="V1", bed="ICU^3^B", minute=2), adt("A03", visit="V9")
    assert exits_around(hl7, *events, visit="") == 0


@pytest.mark.parametrize(
    ("retired", "ends"),
    {"7^^^INS^SN": 0, "7^^^H^AN": 0, "7^^^Other^MR": 0, "7^^^H^MR": 1, "7": 1, "1^^^H^MR~7^^^H&1.2&ISO^MR": 1}.items(),
)
def test_only_a_change_of_the_subjects_kind_of_id_ends_the_stay(hl7, retired, ends):
    assert exits_around(hl7, adt("A47", segment("MRG", f1=retired), patient="8^^^H^MR~9^^^INS^SN")) == ends


def test_a_gateway_that_knows_no_visit_ends_only_an_inpatients_stay():
    published = []
    merge = adt("A47", segment("MRG", f1="5^^^INS^SN"))
    through_gateway([adt("A03", kind="E", bed="ED"), merge, adt("A03", bed="", minute=6)], published.extend)
    assert [(each.subject_id, each.time.minute, each.exit) for each in published] == [("7", 6, True)]


def test_a_discharge_that_is_sent_again_means_the_same():
    calls = []

    def publish(observations):
        calls.append([each.exit for each in observations])
        if len(calls) == 2:
            raise PoslError("Kafka is away")

    discharge = adt("A03", kind="E", bed="", visit="V1")
    reading = oru(obx(), patient="7^^^H^MR", visit={"f19": "V1"})
    assert through_gateway([reading, discharge, discharge], publish) == ["AA", "AR", "AA"]
    assert calls == [[False], [True], [True]]


def test_a_time_comes_from_the_nearest_row_that_contains_the_reading(hl7):
    def parent(path, minute=None):
        return obx(69855, "", f4=path, f14=at(minute) if minute else "", f11="X")

    rows = [parent("1.0.0.0", 1), parent("1.1.0.0"), obx(value=81), parent("1.2", 2), obx(value=82, f4="1.2.1.1")]
    rows += [obx(value=83, f4="1.2.1.2", f14=at(3)), obx(value=84, f4="1.20.1.1"), parent("1.20.1.0", 4)]
    rows += [parent("1.0.0.0", 5), obx(value=85, f4="1.2.1.1"), segment("OBR", f7=at(6)), obx(value=86)]
    assert [(each.time.minute, each.values["map"]) for each in hl7(oru(*rows))] == [(n, 80 + n) for n in range(1, 7)]


def patient(number, system="mrn", **changes):
    return {"resourceType": "Patient", "identifier": [{"system": system, "value": number}], **changes}


def by_subject(observations):
    return [(each.subject_id, each.values["map"]) for each in observations]


def test_contained_patients_stay_apart(fhir):
    def contained(minute, value, resource):
        return observation(minute, value, "#p", contained=[{"resourceType": "Encounter", "id": "e"}, resource])

    found = fhir(
        contained(0, 90, patient("A", id="p", gender="female")),
        contained(1, 55, patient("B", id="p")),
        contained(2, 91, patient("A", id="p")),
        contained(3, 40, {"resourceType": "Patient", "id": "p"}),
        contained(4, 41, patient("T", id="p", meta={"security": [{"code": "HTEST"}]})),
        contained(5, 60, patient("1", "north", id="p")),
        contained(6, 61, patient("1", "south", id="p")),
    )
    assert by_subject(found) == [("A", 90), ("B", 55), ("A", 91), ("north|1", 60), ("south|1", 61)]
    assert [each.baseline for each in found[:2]] == [{"sex": "F"}, {}]


def bundle(minute, value, resource):
    entries = [{"resource": observation(minute, value, "urn:uuid:1")}, {"fullUrl": "urn:uuid:1", "resource": resource}]
    return {"resourceType": "Bundle", "entry": entries}


@pytest.mark.parametrize(
    "patients",
    [
        [patient("A"), patient("B")],
        [patient("A", id="p"), patient("B", id="p")],
        [{"resourceType": "Patient", "id": name} for name in "AB"],
    ],
)
def test_a_urn_holds_within_its_bundle(fhir, patients):
    stray = observation(2, 70, "urn:uuid:1")
    assert by_subject(fhir(bundle(0, 90, patients[0]), bundle(1, 55, patients[1]), stray)) == [("A", 90), ("B", 55)]


def test_two_nameless_patients_under_one_urn_stop_the_run(fhir):
    with pytest.raises(PoslError, match=r"line 2: .*`identifier`"):
        fhir(*(bundle(0, 90, {"resourceType": "Patient", "gender": sex}) for sex in ("male", "female")))


def test_an_encounter_that_finishes_ends_no_stay(fhir):
    ended = {"resourceType": "Encounter", "id": "ed", "status": "finished", "subject": {"reference": "Patient/1"}}
    found = fhir(observation(0), ended | {"period": {"end": "2021-01-01T12:01:00Z"}}, observation(2))
    assert [(each.subject_id, each.exit) for each in found] == [("1", False)] * 2


def test_a_collapse_is_passed_on_from_hl7(hl7):
    beside_generic = oru(obx(f3="8478-0^^LN", value=83), obx(value=15), time=at(2))
    flagged = oru(obx(value=14, f8="INV"), time=at(3))
    found = hl7(oru(obx(value=85)), oru(obx(value=16, f8="LL"), time=at(1)), beside_generic, flagged)
    assert readings(found) == [("map", 85), ("map", 16), ("map", 15)]


def test_a_collapse_is_passed_on_from_fhir_and_tables(fhir, load):
    assert readings(fhir(observation(0, 85), observation(1, 16))) == [("map", 85), ("map", 16)]
    for header, name in ("time,map", ""), ("time,name,value", "map,"):
        rows = f"{header}\n2021-01-01T12:00Z,{name}85\n2021-01-01T12:01Z,{name}16"
        assert load(rows) == [("in", {"map": 85}), ("in", {"map": 16})]


def test_each_of_two_visits_ends_with_its_own_discharge(hl7):
    def stay(number, start):
        admission = adt("A01", visit=number, bed="ICU^3^B", minute=start)
        reading = oru(obx(), patient="7^^^H^MR", time=at(start + 1))
        return admission, reading, adt("A03", visit=number, minute=start + 2)

    found = hl7(*stay("V1", 1), *stay("V2", 11))
    assert [each.time.minute for each in found if each.exit and each.subject_id == "7"] == [3, 13]
