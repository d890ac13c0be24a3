"""Send ten minutes of one bed's vital signs, with plain confluent-kafka: python producer.py [BROKERS] [TOPIC]"""

import json
import sys
from datetime import UTC, datetime, timedelta

from confluent_kafka import KafkaError, Message, Producer


def check(error: KafkaError | None, message: Message) -> None:
    if error:
        sys.exit(f"Not delivered: {error}")


def main(brokers: str = "127.0.0.1:9092", topic: str = "posl.observations") -> None:
    # Java's partitioner is the one that posl expects. Idempotence keeps the order through retries.
    producer = Producer({"bootstrap.servers": brokers, "partitioner": "murmur2_random", "enable.idempotence": True})
    start = datetime.now(UTC) - timedelta(minutes=10)
    for minute in range(10):
        observation = {
            "subject_id": "bed-7",
            "time": (start + timedelta(minutes=minute)).isoformat(),
            "values": {"map": 78 - minute, "hr": 88 + minute},
        }
        producer.produce(topic, json.dumps(observation), key="bed-7", on_delivery=check)
    if producer.flush(30):
        sys.exit("Kafka did not answer.")


if __name__ == "__main__":
    main(*sys.argv[1:])
