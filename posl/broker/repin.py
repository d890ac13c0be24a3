"""Rewrite kafka.lock for another Kafka release: `python -m posl.broker.repin VERSION`. Needs mvn."""

import argparse
import hashlib
import tempfile
from pathlib import Path

from posl.broker.supply import LOCK_FILE, coordinates_xml, run_maven

LOGGER = ("org.slf4j", "slf4j-simple", "1.7.36")  # Kafka names only the logging interface.


def repin(kafka_version: str) -> None:
    roots = [("org.apache.kafka", "kafka_2.13", kafka_version), LOGGER]
    dependencies = "".join(f"<dependency>{coordinates_xml(*root)}</dependency>" for root in roots)
    lines = [f"# Group, artifact, version, SHA-256. Written by `python -m posl.broker.repin {kafka_version}`."]
    with tempfile.TemporaryDirectory() as name:
        options = ("-DincludeScope=runtime", "-Dmdep.useRepositoryLayout")
        run_maven(Path(name), f"<dependencies>{dependencies}</dependencies>", "copy-dependencies", *options)
        for path in sorted(Path(name).rglob("*.jar")):
            *group, artifact, version, _ = path.relative_to(name).parts
            lines.append(f"{'.'.join(group)} {artifact} {version} {hashlib.sha256(path.read_bytes()).hexdigest()}")
    LOCK_FILE.write_text("\n".join(lines) + "\n", encoding="utf-8")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("version")
    repin(parser.parse_args().version)
