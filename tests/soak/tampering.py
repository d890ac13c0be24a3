"""Inside a worker: a clock that is wrong by the seconds in one file, and damage to candidates while another exists."""

import os
import sys
import threading
import time
from contextlib import suppress

from confluent_kafka import Producer

from posl_agents.kafka import clients
from posl_agents.roles.manifest import MANIFEST_HEADER

_DAMAGE = {
    "truncated": lambda value: value[: len(value) // 2],
    "noise": lambda value: b"\xc1" + os.urandom(len(value)),
    "empty": lambda value: None,
}


def install(clock_file, damage_file):
    true_time, skew, damaged_at = time.time, 0, 0.0

    def read_clock():
        nonlocal skew
        with suppress(FileNotFoundError, ValueError):
            if (seconds := int(clock_file.read_text())) != skew:
                skew = seconds
                print(f"The clock is off by {skew} s", file=sys.stderr, flush=True)

    def follow_clock():
        while True:
            time.sleep(0.1)
            read_clock()

    def spoil(value, options):
        nonlocal damaged_at
        manifest, note = dict(options.get("headers") or ()).get(MANIFEST_HEADER), options["on_delivery"]
        # The soak waits for its probes' forecasts, so they are spared.
        if not manifest or b"probe" in manifest or time.monotonic() < damaged_at + 2:
            return value

        def disarm(error, message):
            if not error:
                damage_file.unlink(missing_ok=True)
            note(error, message)

        with suppress(FileNotFoundError, KeyError):
            value = _DAMAGE[damage_file.read_text()](value)
            options["on_delivery"], damaged_at = disarm, time.monotonic()
        return value

    class Tampered(Producer):
        def produce(self, topic, value, *args, **options):
            value = spoil(value, options)
            # librdkafka would stamp the record by the true clock.
            super().produce(topic, value, *args, **options | {"timestamp": int(1000 * time.time())})

    read_clock()
    threading.Thread(target=follow_clock, daemon=True).start()
    time.time, clients.Producer = lambda: true_time() + skew, Tampered
