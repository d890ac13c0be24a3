"""The client is python-hl7's, which shares no framing code with the gateway."""

import queue
import re
import socket
import ssl
import subprocess
import sys
import threading
import time
import uuid
from contextlib import ExitStack, closing, suppress

import hl7
import msgspec
import pytest
import trustme
from confluent_kafka import OFFSET_BEGINNING, TopicPartition
from hl7.client import MLLPClient

from hl7_messages import message, obx, oru
from posl.cli import main
from posl.live.gateway import Gateway, Limits, Publisher
from posl.readers.shared.recording import ReadOptions
from posl_agents.kafka.clients import Clients, is_end
from posl_schemas.errors import PoslError
from posl_schemas.loading import load_settings


@pytest.fixture
def listen():
    with ExitStack() as stack:

        def start(publish, message_bytes=10_000, connections=8, idle_seconds=30, dial=None):
            limits = Limits(message_bytes, connections, idle_seconds)
            gateway = stack.enter_context(Gateway(("127.0.0.1", 0), publish, ReadOptions(load_settings()), limits))
            threading.Thread(target=gateway.serve_forever, args=(0.01,)).start()
            stack.callback(gateway.shutdown)
            if dial:
                gateway.dial(dial)
            return gateway.server_address

        yield start


def ask(client, text):
    """The acknowledgement's code, the id that it answers, and the cause."""
    reply = hl7.parse(client.send_message(text).strip(b"\x0b\x1c\r"))
    return reply["MSA.F1"], reply["MSA.F2"], reply["MSA.F3"]


def test_the_command_passes_messages_to_kafka_over_tls(brokers, tmp_path):
    prefix, authority = uuid.uuid4().hex, trustme.CA()
    (tmp_path / "posl.toml").write_text(f'[kafka]\ntopic_prefix = "{prefix}"\npartitions = 1\n[codes]\n501 = "hr"')
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "gateway.pem")
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    known, unknown = ssl.create_default_context(), ssl.create_default_context()
    authority.configure_trust(known)
    authority.configure_trust(unknown)
    authority.issue_cert("monitor.example").configure_cert(known)
    flags = f"--port 0 --brokers {brokers} --config posl.toml --tls-cert gateway.pem --tls-client-ca ca.pem"
    command = [sys.executable, "-m", "posl", "gateway", *flags.split()]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process, ExitStack() as stack:
        stack.callback(process.kill)
        port = next(int(found[1]) for line in process.stderr if (found := re.search(r"127.0.0.1:(\d+), with", line)))

        def connect(context):
            client = stack.enter_context(MLLPClient("127.0.0.1", port))
            client.socket = context.wrap_socket(client.socket, server_hostname="127.0.0.1")
            return client

        with suppress(OSError):
            assert connect(unknown).send_message(oru(obx())) == b""
        client = connect(known)
        results = obx(value=71.25), obx(501, 88, "", "99X"), obx(150037, "[133.75]"), obx(9, system="99X")
        assert ask(client, message("ADT^A01", patient="Zq7"))[0] == "AA"
        assert ask(client, oru(*results, patient="Zq7", control="m2")) == ("AA", "m2", "")
        assert ask(client, oru(*results, patient="Zq7", time="Zq7"))[0] == "AE"
        assert ask(client, message("ADT^A03", patient="Zq7", bed="", sent="202101011300"))[0] == "AA"
        process.terminate()
        log = process.stderr.read()
        assert process.wait() == 0

    records = []
    with closing(Clients(brokers).reader(prefix)) as reader:
        reader.assign([TopicPartition(f"{prefix}.observations", 0, OFFSET_BEGINNING)])
        while not is_end(record := reader.poll(30)):
            assert record.key() == b"Zq7"
            records.append(msgspec.json.decode(record.value()))
    entry = {
        "subject_id": "Zq7",
        "time": "2021-01-01T12:00:00Z",
        "baseline": {"age": 70, "sex": "F", "location": "ICU/3/B"},
    }
    departure = {"subject_id": "Zq7", "time": "2021-01-01T13:00:00Z", "exit": True}
    assert records == [entry, entry | {"values": {"map": 71.25, "hr": 88}}, departure]
    assert "messages accepted (3 in all)" in log
    assert "doubtful (1 in all)" in log
    assert not re.search(r"Zq7|71\.25|133\.75|19500602", log)


def test_without_kafka_nothing_is_accepted(listen):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        publish = Publisher(Clients(f"127.0.0.1:{closed.getsockname()[1]}"), "observations", patience_seconds=1)
        with MLLPClient(*listen(publish)) as client:
            code, _, cause = ask(client, oru(obx()))
    assert code == "AR"
    assert "Kafka did not take" in cause


@pytest.mark.parametrize(
    ("text", "code", "control", "cause"),
    [
        ("hello", "AE", "", "MSH"),
        (oru(obx(), patient="", bed=""), "AE", "m1", "PID-3"),
        (oru(obx(), obx(f14="noon")), "AE", "m1", "OBX-14"),
        (oru(obx()) * 2, "AE", "m1", "second MSH"),
        (message("ORM^O01"), "AR", "m1", "type"),
        (oru(*[obx()] * 5000), "AR", "m1", "10,000 bytes"),
    ],
    ids=range(6),
)
def test_a_refusal_names_its_cause_and_the_connection_goes_on(listen, text, code, control, cause):
    published = []
    with MLLPClient(*listen(published.extend)) as client:
        answer = ask(client, text)
        assert answer[:2] == (code, control)
        assert cause in answer[2]
        assert not published
        assert ask(client, oru(obx(), patient="Müller").encode("latin-1"))[0] == "AA"
    assert [observation.subject_id for observation in published] == ["Müller"]


def test_frames_may_be_split_or_joined(listen):
    published = []
    frames = b"".join(b"\x0b" + oru(obx(value=value)).encode() + b"\x1c\r" for value in (70, 71, 72))
    with socket.create_connection(listen(published.extend)) as connection:
        connection.sendall(frames[:50])
        time.sleep(0.02)
        connection.sendall(frames[50:])
        connection.shutdown(socket.SHUT_WR)
        assert b"".join(iter(lambda: connection.recv(4096), b"")).count(b"MSA|AA") == 3
    assert [observation.values["map"] for observation in published] == [70, 71, 72]


def test_a_discharge_frees_the_bed_too(listen):
    published = []
    with MLLPClient(*listen(published.extend)) as client:
        ask(client, message("ADT^A03"))
    assert [(each.subject_id, each.exit) for each in published] == [("0042", True), ("bed-ICU-3-B", True)]


def test_connections_are_bounded(listen):
    address = listen(list, connections=1)
    with MLLPClient(*address) as first, socket.create_connection(address, timeout=20) as second:
        assert second.recv(1) == b""
        assert ask(first, oru(obx()))[0] == "AA"


def test_an_unfinished_message_does_not_hold_its_connection(listen):
    with socket.create_connection(listen(list, idle_seconds=0.2), timeout=20) as connection:
        connection.sendall(b"\x0bMSH|")
        assert connection.recv(1) == b""


def exchange(address, *messages):
    """All that comes back, as bytes."""
    with socket.create_connection(address, timeout=60) as connection:
        connection.sendall(b"".join(b"\x0b" + each + b"\x1c\r" for each in messages))
        connection.shutdown(socket.SHUT_WR)
        return b"".join(iter(lambda: connection.recv(4096), b""))


@pytest.mark.parametrize(
    ("accept", "application", "answers"),
    [
        ("", "", ["AA", "AE", "AR"]),
        ("NE", "AL", ["AA", "AE", "AR"]),
        ("AL", "NE", ["CA", "CE", "CR"]),
        ("AL", "", ["CA", "CE", "CR"]),
        ("AL", "AL", ["CA AA", "CE", "CR"]),
        ("ER", "SU", ["AA", "CE", "CR"]),
        ("SU", "ER", ["CA", "AE", "AR"]),
        ("NE", "NE", ["", "", ""]),
        ("NE", "", ["", "", ""]),
    ],
)
def test_a_sender_gets_the_answers_that_it_asks_for(listen, accept, application, answers):
    published, msh = [], {15: accept, 16: application}
    address = listen(published.extend)
    texts = oru(obx(), msh=msh), oru(obx(f14="noon"), msh=msh), message("ORM^O01", msh=msh)
    replies = [exchange(address, text.encode()).decode() for text in texts]
    assert [" ".join(re.findall(r"MSA\|(..)\|m1", reply)) for reply in replies] == answers
    assert len(published) == 1


def test_a_reason_is_given_whole(listen):
    reason = "the broker is away " * 20 + "for now"

    def refuse(_):
        raise PoslError(reason)

    assert exchange(listen(refuse), oru(obx()).encode()).decode().count(reason) == 2


@pytest.mark.parametrize(
    ("declared", "encoding", "name"),
    [
        ("8859/2", "iso8859-2", "Łęcki"),
        ("8859/5", "iso8859-5", "Иван"),
        ("UNICODE UTF-8", "utf-8", "Łęcki"),
        ("GB 18030-2000", "gb18030", "億床"),
        ("BIG-5", "big5", "四院"),
        ("ASCII~ISO IR87", "iso2022_jp", "日本"),
        ("UNICODE UTF-8", "latin-1", "Müller"),
        ("unheard of", "utf-8", "Müller"),
    ],
)
def test_the_declared_character_set(listen, declared, encoding, name):
    published = []
    reply = exchange(listen(published.extend), oru(obx(), patient=name, msh={4: name, 18: declared}).encode(encoding))
    assert [each.subject_id for each in published] == [name]
    assert f"|{name}|" in reply.decode(encoding)


@pytest.mark.parametrize(
    ("results", "expected"),
    [
        ([obx(150023), obx(501, system="99X")], [{"nbp_mean": None, "code:501": None}]),
        ([obx(value="[72]"), obx(147842, 80, "")], [{"hr": 80, "doubtful:map": None}]),
        ([obx(150023), obx()], [{"map": 72}]),
        ([*map(obx, range(20)), obx(150023)], [dict.fromkeys(["nbp_mean", *(f"code:{n}" for n in range(7))])]),
        ([obx(f8="DEMO"), obx(150023, f8="TEST")], []),
        ([obx(501, "1^2^3", f2="NA"), obx(502, "Lead off", f2="ST"), obx(503, f14="noon")], []),
    ],
)
def test_what_came_in_place_of_the_target_is_named(listen, results, expected):
    published = []
    assert b"MSA|AA" in exchange(listen(published.extend), oru(*results).encode())
    assert [each.values for each in published] == expected


def test_unusable_readings_keep_their_own_time_and_demo_messages_give_none(listen):
    published = []
    cuffs = obx(150023, f14="202101011150"), obx(150021, f14="202101011140")
    exchange(listen(published.extend), oru(*cuffs).encode(), oru(*cuffs, msh={11: "D"}).encode())
    assert [f"{each.time:%H:%M}" for each in published] == ["11:50"]


def test_a_monitor_that_listens_is_dialled_and_redialled(listen, caplog):
    published = queue.Queue()
    with socket.socket() as monitor:
        monitor.bind(("127.0.0.1", 0))
        monitor.settimeout(60)
        listen(published.put, dial=monitor.getsockname())
        while "failed calls" not in caplog.text:
            time.sleep(0.01)
        monitor.listen()
        for value in (70, 71):
            with monitor.accept()[0] as connection:
                connection.sendall(b"\x0b" + oru(obx(value=value)).encode() + b"\x1c\r")
                assert b"MSA|AA" in connection.recv(4096)
            assert published.get(timeout=60)[0].values == {"map": value}


def test_an_address_to_dial_needs_a_port(capsys):
    with pytest.raises(SystemExit):
        main(["gateway", "--connect", "127.0.0.1"])
    assert "a host and a port" in capsys.readouterr().err
