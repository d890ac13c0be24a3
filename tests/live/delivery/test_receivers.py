import re
import ssl
import time
from datetime import UTC, datetime

import hl7
import pytest
import trustme
from msgspec.structs import replace

from posl.cli import main
from posl.live.delivery import pcd04, webhook
from posl.live.delivery.notice import Notice, Refused, Undelivered
from posl.live.delivery.pcd04 import AlertManager, alert
from posl.live.delivery.webhook import Webhook
from posl_schemas.records import WarningEvent
from receivers import SECRET, Receiver, read_alert

NOON = datetime(2021, 1, 1, 12, tzinfo=UTC)
EVENT = WarningEvent("0042", NOON, 7, "map", "raised", "imminent", None, 0.4, 67.5, "ICU/3", threshold=65)
START = Notice("a1", "a1", EVENT)
END = Notice("b2", "a1", replace(EVENT, event="cleared", reason="recovered"))
both = pytest.mark.parametrize("kind", ["webhook", "hl7"])


def sender(receiver, tls=None, secret=SECRET):
    if receiver.kind == "hl7":
        return AlertManager(receiver.server_address, "below", tls)
    return Webhook(receiver.url, {"POSL_WEBHOOK_SECRET": secret}, tls)


def failure_of(send):
    with pytest.raises(Undelivered) as caught:
        send(START)
    return caught.value


@both
def test_an_end_names_its_start_and_an_id_stays_text(kind):
    with Receiver(kind) as receiver:
        for notice in START, END:
            sender(receiver)(notice)
    assert [heard[:5] for heard in receiver.taken] == [
        ("a1", "a1", "0042", "raised", "imminent"),
        ("b2", "a1", "0042", "cleared", "imminent"),
    ]


def test_both_secrets_sign_while_one_is_replaced():
    other = "whsec_" + "A" * 43
    with Receiver("webhook") as receiver:
        for secrets in f"{other} {SECRET}", f"{SECRET} {other}":
            sender(receiver, secret=secrets)(START)
        failure_of(sender(receiver, secret=other))
    assert receiver.paths == ["/hook?token=hush"] * 2


def test_the_facets_of_an_alert():
    assert read_alert(alert(START, "below")).whole == {
        "MDC_EVT_ALARM": "imminent^map may soon be below 65, last value 67.5^99POSL",
        "MDC_ATTR_ALERT_SOURCE": "map",
        "MDC_ATTR_EVENT_PHASE": "start",
        "MDC_ATTR_ALARM_STATE": "active",
        "MDC_ATTR_ALARM_INACTIVATION_STATE": "enabled",
        "MDC_ATTR_ALARM_PRIORITY": "PM",
        "MDC_ATTR_ALERT_TYPE": "SP",
        "place": "ICU^^3",
    }
    assert read_alert(alert(END, "below")).whole["MDC_ATTR_ALARM_STATE"] == "inactive"


@pytest.mark.parametrize(
    ("changes", "direction", "priority"),
    [
        ({"kind": "ongoing"}, "below", "PH"),
        ({"kind": "no_signal"}, "below", "PM"),
        ({"kind": "no_signal"}, "above", "PH"),
        ({"kind": "no_signal", "last_value": 50}, "below", "PH"),
        ({"kind": "no_signal", "reading": 12}, "below", "PH"),
        ({"kind": "no_signal", "last_value": None, "threshold": None, "location": None}, "below", "PM"),
    ],
)
def test_a_patient_who_is_low_or_was_lost_while_low_has_high_priority(changes, direction, priority):
    notice = START._replace(event=replace(EVENT, **changes))
    assert read_alert(alert(notice, direction)).whole["MDC_ATTR_ALARM_PRIORITY"] == priority


@pytest.mark.parametrize("text", ["a|^~&\\", "x\rOBX|9\n", "\x1c\r\x0b", '""', "Łęcki 億", "\\F\\", "1e3"])
def test_no_text_changes_the_shape_of_a_message(text):
    notice = START._replace(event=replace(EVENT, subject_id=text, target=text, location=f"{text}/{text}"))
    with Receiver("hl7") as receiver:
        sender(receiver)(notice)
    [heard] = receiver.taken
    assert (heard.event, len(heard.whole), heard.whole["place"].count("^")) == ("raised", 8, 2)
    # This parser does not undo escapes, so the other one does.
    message = hl7.parse(alert(notice, "below"))
    assert [message[field] for field in ("PID.F3.R1.C1", "PV1.F3.R1.C3", "OBX2.F5")] == [text] * 3
    assert '|""' not in str(message)


@pytest.mark.parametrize(
    ("kind", "answer", "is_refusal", "may_have_arrived"),
    [
        *[("webhook", status, False, False) for status in (302, 307, 401, 410, 429, 503)],
        ("webhook", 504, False, True),
        ("webhook", 422, True, False),
        ("webhook", 500, True, True),
        *[("hl7", code, True, False) for code in ("AE", "AR", "CE", "CR")],
        *[("hl7", answer, False, True) for answer in ("AA|another", "??")],
    ],
)
def test_what_an_answer_means(kind, answer, is_refusal, may_have_arrived):
    with Receiver(kind) as receiver:
        receiver.objection = lambda _: answer
        failure = failure_of(sender(receiver))
    assert (isinstance(failure, Refused), failure.may_have_arrived) == (is_refusal, may_have_arrived)
    assert not any("elsewhere" in path for path in receiver.paths)


@pytest.mark.parametrize(("header", "least"), [("7", 7), ("Fri, 01 Jan 2100 00:00:00 GMT", 1e6), ("soon", 0)])
def test_retry_after_is_read(header, least):
    with Receiver("webhook") as receiver:
        receiver.objection, receiver.retry_after = lambda _: 429, header
        assert failure_of(sender(receiver)).retry_seconds >= least


@both
def test_a_receiver_that_is_down_has_heard_nothing_but_a_slow_one_may_have(kind, monkeypatch):
    monkeypatch.setattr(pcd04 if kind == "hl7" else webhook, "ANSWER_SECONDS", 0.2)
    with Receiver(kind) as receiver:
        receiver.objection = lambda _: time.sleep(5)
        assert failure_of(sender(receiver)).may_have_arrived
    assert not failure_of(sender(receiver)).may_have_arrived


@both
@pytest.mark.parametrize(("name", "is_trusted"), [("127.0.0.1", True), ("127.0.0.1", False), ("other.test", True)])
def test_the_certificate_and_its_name_are_checked(kind, name, is_trusted):
    authority, server, client = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), ssl.create_default_context()
    authority.issue_cert(name).configure_cert(server)
    (authority if is_trusted else trustme.CA()).configure_trust(client)
    with Receiver(kind, server) as receiver:
        if is_good := is_trusted and name == "127.0.0.1":
            sender(receiver, client)(START)
        else:
            assert "certificate is not trusted" in str(failure_of(sender(receiver, client)))
    assert len(receiver.taken) == is_good


@pytest.mark.parametrize(
    ("url", "secret", "options", "cause"),
    [
        ("{url}", "", [], "POSL_WEBHOOK_SECRET"),
        ("{url}", "whsec_hush", [], "at least 24 bytes"),
        ("{url}", "hush!" * 10, [], "base64"),
        ("ftp://{address}/hush", SECRET, [], "https://"),
        ("https://me:hush@{address}/", SECRET, [], "no login"),
        ("{url}", SECRET, ["--tls"], "https://"),
        ("{url}", SECRET, ["--tls-ca", __file__], "must be PEM"),
    ],
)
def test_a_mistake_is_named_and_no_secret_is_quoted(url, secret, options, cause, monkeypatch, capsys):
    monkeypatch.setenv("POSL_WEBHOOK_SECRET", secret)
    with Receiver("webhook") as receiver:
        address = f"127.0.0.1:{receiver.server_address[1]}"
        url = url.format(url=receiver.url, address=address)
        assert main(["deliver", "--webhook", url, "--brokers", address, *options]) == 1
    said = capsys.readouterr().err
    assert cause in said
    assert not re.search("hush|whsec_\\w", said)
