"""Print forecasts as they come, with plain confluent-kafka: python consumer.py [BROKERS] [TOPIC]"""

import json
import sys

from confluent_kafka import Consumer


def main(brokers: str = "127.0.0.1:9092", topic: str = "posl.forecasts") -> None:
    consumer = Consumer({"bootstrap.servers": brokers, "group.id": "bedside", "auto.offset.reset": "earliest"})
    consumer.subscribe([topic])
    try:
        while True:
            if (message := consumer.poll(1)) is None:
                continue
            if message.error():
                sys.exit(str(message.error()))
            # After a crash a record may come twice, with the same bytes.
            record = json.loads(message.value() or b"")
            for ahead in record["horizons"]:
                interval = f"{ahead['lower']:.0f} to {ahead['upper']:.0f}"
                print(
                    f"{record['subject_id']} at {ahead['target_time']}: {ahead['forecast']:.0f} ({interval})",
                    flush=True,
                )
    except KeyboardInterrupt:
        consumer.close()


if __name__ == "__main__":
    main(*sys.argv[1:])
