"""Receivers of warnings on loopback, which read with libraries that are not ours, and `posl deliver` as a process."""

import base64
import os
import re
import socketserver
import subprocess
import sys
import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from typing import NamedTuple

from hl7apy.consts import VALIDATION_LEVEL
from hl7apy.parser import parse_message
from prometheus_client.parser import text_string_to_metric_families
from standardwebhooks import Webhook

from loopback import open_url
from soak.processes import path_of

SECRET = "whsec_" + base64.b64encode(b"a secret for the tests, and only them").decode()


class Heard(NamedTuple):
    id: str
    warning_id: str
    subject: str
    event: str
    kind: str
    whole: object


def read_alert(text):
    """Strictly, as version 2.6. That has no name for the structure of R40, which is that of R01."""
    assert "|ORU^R40^ORU_R40|" in text
    message = parse_message(text.replace("R40^ORU_R40", "R01^ORU_R01"), VALIDATION_LEVEL.STRICT, force_validation=True)
    result = message.oru_r01_patient_result
    order = result.oru_r01_order_observation
    facets = {each.obx.obx_3.cwe_2.value: each.obx.obx_5.value for each in order.oru_r01_observation}
    event = {"start": "raised", "end": "cleared"}[facets["MDC_ATTR_EVENT_PHASE"]]
    own = order.obr.obr_3.ei_1.value
    assert own == message.msh.msh_10.value
    start = own if event == "raised" else order.obr.obr_29.eip_2.ei_1.to_er7()
    patient = result.oru_r01_patient
    facets["place"] = patient.oru_r01_visit.pv1.pv1_3.value
    return Heard(own, start, patient.pid.pid_3.cx_1.value, event, facets["MDC_EVT_ALARM"].split("^")[0], facets)


class _Hook(BaseHTTPRequestHandler):
    def do_POST(self):
        payload = Webhook(SECRET).verify(self.rfile.read(int(self.headers["content-length"])), dict(self.headers))
        data = payload["data"]
        assert (payload["type"], payload["timestamp"]) == (f"warning.{data['event']}", data["time"])
        self.server.paths.append(self.path)
        ids = self.headers["webhook-id"], payload["warning_id"]
        self.send_response(self.server.hear(Heard(*ids, data["subject_id"], data["event"], data["kind"], data), 204))
        self.send_header("Location", "/elsewhere")
        self.send_header("Retry-After", self.server.retry_after)
        self.end_headers()

    def log_message(self, *_):
        pass


class _Mllp(socketserver.BaseRequestHandler):
    def handle(self):
        frame = b""
        while not frame.endswith(b"\x1c\r"):
            if not (data := self.request.recv(65_536)):
                return
            frame += data
        assert (frame[:1], frame.count(b"\x0b"), frame.count(b"\x1c")) == (b"\x0b", 1, 1)
        heard = read_alert(frame[1:-2].decode())
        answer = self.server.hear(heard, "CA")
        acknowledgement = answer if "|" in answer else f"{answer}|{heard.id}"
        self.request.sendall(f"\x0bMSH|^~\\&|||||||ACK^R40^ACK|1|P|2.6\rMSA|{acknowledgement}\r\x1c\r".encode())


class Receiver(socketserver.ThreadingTCPServer):
    """`objection` may give a status or an MSA-1 for an event, which is then not `taken`."""

    allow_reuse_address = daemon_threads = True

    def __init__(self, kind, tls=None):
        self.kind, self.tls, self.retry_after = kind, tls, "0"
        self.taken, self.paths, self.objection = [], [], lambda heard: None
        self.server_address = "127.0.0.1", 0
        self.start()

    @property
    def url(self):
        return f"http{'s' * bool(self.tls)}://127.0.0.1:{self.server_address[1]}/hook?token=hush"

    @property
    def option(self):
        return f"--webhook={self.url}" if self.kind == "webhook" else f"--hl7=127.0.0.1:{self.server_address[1]}"

    def start(self):
        super().__init__(self.server_address, _Hook if self.kind == "webhook" else _Mllp)
        if self.tls:
            self.socket = self.tls.wrap_socket(self.socket, server_side=True)
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def stop(self):
        self.shutdown()
        self.server_close()

    def __exit__(self, *_):
        self.stop()

    def finish_request(self, *request):
        with suppress(ConnectionError):  # The sender has given up waiting.
            super().finish_request(*request)

    def hear(self, heard, consent):
        if objection := self.objection(heard):
            return objection
        self.taken.append(heard)
        return consent

    def news(self):
        """What was taken, less the repeats that the ids show."""
        return list({heard.id: heard for heard in list(self.taken)}.values())


class Deliver:
    def __init__(self, log, receiver, *options, environment=()):
        self.log, self._command = log, [sys.executable, "-P", "-m", "posl", "deliver", receiver.option, *options]
        own = {"POSL_WEBHOOK_SECRET": SECRET, "PYTHONPATH": path_of(Path(__file__).parents[1])}
        self._environment = os.environ | own | dict(environment)
        self.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()

    def start(self):
        with self.log.open("ab") as log:
            self.process = subprocess.Popen(self._command, stderr=log, env=self._environment)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def terminate(self):
        self.process.terminate()
        assert self.process.wait(60) == 0, self.log.read_text()

    def metric(self, name, **labels):
        """None until it serves any."""
        assert self.process.poll() is None, self.log.read_text()
        for address in re.findall(r"http://\S+/metrics", self.log.read_text())[-1:]:
            with suppress(OSError), open_url(address, timeout=5) as page:
                samples = [s for family in text_string_to_metric_families(page.read().decode()) for s in family.samples]
                return sum(s.value for s in samples if s.name == name and labels.items() <= s.labels.items())
        return None
