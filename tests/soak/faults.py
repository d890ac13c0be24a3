"""Each fault does its harm, checks that it struck, and may return a condition that marks its end.

Recovery is timed from the return, unless the fault starts the clock itself.
"""

import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager

from confluent_kafka.admin import AlterConfigOpType, ConfigEntry, ConfigResource

from agents.kafka_tools import read
from posl_agents.kafka.erasures import erased_by
from posl_agents.monitoring.health import DRAIN_SECONDS
from posl_agents.state.store import CHECKPOINT_KEY
from soak.brokers import jvm_of, kill_node
from soak.disks import fill, forbid_writing, small_disk
from soak.processes import wait_for


def kill(rig):
    time.sleep(rig.random.random())
    rig.worker.kill()
    rig.worker.start()


def erase(rig):
    """The worker is killed at some point of it."""
    subject = rig.load.admit_for_erasure()
    words = ["erase", subject, "--config", rig.config_file, "--brokers", rig.clients.brokers]
    with subprocess.Popen([sys.executable, "-m", "posl", *words], stdout=subprocess.DEVNULL) as command:
        rig.until(
            lambda: any(erased_by(m.headers()) == subject for m in read(rig.clients, rig.topics.observations)),
            "the erasure to be asked for",
        )
        kill(rig)
        rig.until(lambda: command.poll() is not None, "the erasure to be confirmed")
    assert command.returncode == 0


def kill_in_commit(rig, role, step):
    for _ in range(3):  # A trouble of the same round may end the worker first.
        rig.worker.trap.write_text(f"{role} {step}")
        code = rig.worker.wait()
        rig.worker.start()
        if code == -signal.SIGKILL:
            return
    raise AssertionError(f"the {role} never came to: {step}")


def terminate(rig):
    time.sleep(rig.random.random())
    assert rig.worker.terminate() == 0, rig.worker.said()
    rig.worker.start()


def hang(rig, part):
    worker = rig.worker
    worker.trap.write_text(part)
    wait_for(lambda: worker.get("/healthz")[0] == 503, "/healthz to fail")
    assert not worker.is_ready()
    assert worker.wait() == 1
    assert "no progress" in worker.said()
    worker.start()


def wipe(rig):
    rig.worker.kill()
    shutil.rmtree(rig.worker.data)
    rig.worker.start()


def corrupt(rig):
    rig.worker.kill()
    for pattern in rig.random.sample(["*.sst", "*.log", "MANIFEST-*", "CURRENT"], 2):
        for path in sorted(rig.worker.data.rglob(pattern)):
            content = bytearray(path.read_bytes())
            start = rig.random.randrange(len(content) + 1)
            end = rig.random.choice([start + 16, len(content)])
            content[start:end] = rig.random.randbytes(16)
            path.write_bytes(content)
    rig.worker.start()


def wipe_after_compaction(rig):
    changelogs = rig.topics.learner_changelog, rig.topics.ensembler_changelog
    eager = {"segment.ms": "2000", "min.cleanable.dirty.ratio": "0.01"}
    entries = [ConfigEntry(*item, incremental_operation=AlterConfigOpType.SET) for item in eager.items()]
    admin = rig.clients.admin()
    for topic in changelogs:
        [done] = admin.incremental_alter_configs(
            [ConfigResource("topic", topic.name, incremental_configs=entries)]
        ).values()
        done.result()

    def checkpoints():
        messages = (message for topic in changelogs for message in read(rig.clients, topic))
        return {(m.topic(), m.partition(), m.offset()) for m in messages if m.key() == CHECKPOINT_KEY}

    before = rig.until(checkpoints, "a commit")
    rig.until(lambda: not before & checkpoints(), "compaction to remove every checkpoint written so far")
    wipe(rig)


def fill_disk(rig):
    worker = rig.worker
    worker.kill()
    with small_disk(worker.data, 64) as is_mounted:
        try:
            worker.start()
            rig.recover()
            fill(worker.data) if is_mounted else forbid_writing(worker.process.pid)
            assert worker.wait() == 1
            if is_mounted:
                assert "No space left" in worker.said(), worker.said()
                (worker.data / "ballast").unlink()
                worker.start()  # On what the full disk left.
                rig.recover()
        finally:
            worker.kill()
    worker.start()


def fill_broker_disk(rig):
    """Kafka halts when it cannot write, and is started again on what it left, once there is room."""
    [node] = rig.nodes
    logs = node.data / "logs"
    if logs.is_mount():
        rig.until(lambda: fill(logs) or not node.running, "the broker to halt")
        assert "No space left" in node.log.read_text() or "InternalError" in node.log.read_text()
        (logs / "ballast").unlink()
    else:
        forbid_writing(jvm_of(node).pid)
        rig.until(lambda: not node.running, "the broker to halt")
    with rig.network.cut():
        node.start()


def scale_out_and_in(rig):
    others = [rig.add_worker(name) for name in ("second", "third")]
    rig.until(lambda: all(worker.metric("posl_forecasts_total") for worker in others), "the newcomers to forecast")
    rig.recover()
    rig.start_clock()
    for worker in others:
        rig.workers.remove(worker)
        worker.process.terminate()
    assert [worker.wait() for worker in others] == [0, 0]


def pause(rig):
    @contextmanager
    def paused():
        rig.worker.process.send_signal(signal.SIGSTOP)
        yield
        rig.worker.process.send_signal(signal.SIGCONT)

    _be_replaced(rig, paused())


def cut_off(rig):
    _be_replaced(rig, rig.network.cut())


def strand(rig):
    """As when a firewall forgets its connections: nobody hangs up, so the worker must find out for itself."""
    rig.network.deafen(["worker", "broker"])


def _be_replaced(rig, absence):
    other = rig.add_worker("second")
    rig.recover()
    time.sleep(rig.random.random())
    with absence:
        rig.start_clock()
        rig.workers.remove(rig.worker)
        rig.recover()
        rig.workers.insert(0, rig.worker)
    everything = 2 * rig.topics.observations.partitions
    rig.until(lambda: other.metric("posl_partitions") < everything and rig.worker.is_ready(), "the worker to rejoin")
    rig.recover()
    rig.retire(other)


def restart_broker(rig):
    [node] = rig.nodes
    rig.random.choice([kill_node, type(node).stop])(node)
    with rig.network.cut():  # A proxy that took connections would look like a broker of another protocol.
        _see_it_wait(rig)
        node.start()


def start_before_broker(rig):
    """SIGTERM with the broker gone, and then a start with the broker not up yet."""
    [node] = rig.nodes
    kill_node(node)
    with rig.network.cut():
        began = time.monotonic()
        rig.worker.terminate()
        assert time.monotonic() - began < DRAIN_SECONDS + 10
        rig.worker.start()
        _see_it_wait(rig)
        node.start()


def _see_it_wait(rig):
    rig.until(lambda: "waiting for a broker" in rig.worker.get("/readyz")[1], "/readyz to fail")
    assert rig.worker.get("/healthz")[0] == 200


def lose_node(rig):
    """Kills the leader of a partition of the observations. The node that was lost before comes back first."""
    for node in rig.nodes:
        node.start()
    admin = rig.clients.admin()

    def topics_in_sync():
        topics = admin.list_topics(timeout=30).topics
        return all(len(p.isrs) == 3 for topic in topics.values() for p in topic.partitions.values()) and topics

    partitions = rig.until(topics_in_sync, "every replica")[rig.topics.observations.name].partitions
    kill_node(rig.nodes[partitions[rig.random.randrange(len(partitions))].leader - 1])


def two_trainers(rig):
    first, runs = rig.trainer, _runs(rig.trainer)
    rig.until(lambda: _runs(first) > runs, "the first trainer to hold the lease")
    second = rig.trainer = rig.add_worker(f"trainer-{rig.random.getrandbits(32)}", "trainer")
    admin, group = rig.clients.admin(), rig.topics.group("trainer-lease")
    rig.until(lambda: len(admin.describe_consumer_groups([group])[group].result().members) == 2, "both trainers")
    runs = _runs(first)
    rig.until(lambda: _runs(first) >= runs + 2, "the first trainer to go on")
    assert _runs(second) == 0
    rig.workers.remove(first)
    first.kill()
    return lambda: _runs(second)


def _runs(trainer):
    return trainer.metric("posl_trainer_runs_total")
