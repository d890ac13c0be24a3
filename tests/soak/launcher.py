"""`posl`, with traps: `python -m soak.launcher FOLDER worker ...`. A name in the folder's file `trap` springs one."""

import asyncio
import os
import signal
import sys
import time
from contextlib import suppress
from pathlib import Path

COMMIT_STEPS = (
    "before outputs",
    "before offsets",
    "before RocksDB",
    "after a snapshot",
    "before changelog",
    "in transaction",
    "after changelog",
    "after",
)
HANGS = ("loop", "commit", "fetch")


def install(trap_file):
    from posl_agents.kafka.outbox import Receipts
    from posl_agents.runtime.agent import Agent
    from posl_agents.runtime.faust_internals import CheckpointConsumer
    from posl_agents.runtime.holdings import Holdings
    from posl_agents.state.changelog import Changelog

    def is_armed(name):
        with suppress(FileNotFoundError):
            return trap_file.read_text() == name
        return False

    check, append, produce, process = Receipts.check, Changelog.append, Changelog._produce, Agent._process
    acknowledge, getmany = CheckpointConsumer.acknowledge, CheckpointConsumer._getmany
    save, upload = Holdings._save, Holdings._upload

    def die_at(step, changelog_name):
        role = "learner" if "learner" in changelog_name.rpartition(".")[2] else "ensembler"
        if is_armed(f"{role} {step}"):
            os.kill(os.getpid(), signal.SIGKILL)

    def trapped_check(self):
        die_at("before outputs", self.role)
        check(self)

    def trapped_append(self, changes):
        die_at("before changelog", self.topic.name)
        while is_armed("commit"):
            time.sleep(1)
        offset = append(self, changes)
        die_at("after changelog", self.topic.name)
        return offset

    def trapped_produce(self, key, value):
        produce(self, key, value)
        if is_armed("learner in transaction") or is_armed("ensembler in transaction"):
            self._producer.flush()  # So that the broker holds a part of the transaction.
            die_at("in transaction", self.topic.name)

    async def trapped_acknowledge(self, *args):
        die_at("before offsets", self.app.conf.id)
        return await acknowledge(self, *args)

    def trapped_save(self, *args):
        die_at("before RocksDB", self._role.name)
        save(self, *args)
        die_at("after a snapshot", self._role.name)

    def trapped_upload(self, *args):
        upload(self, *args)
        die_at("after", self._role.name)

    async def trapped_getmany(self, *args, **kwargs):
        while is_armed("fetch"):
            await asyncio.sleep(1)
        return await getmany(self, *args, **kwargs)

    async def trapped_process(self, fetch):
        while is_armed("loop"):
            time.sleep(1)
        self._holdings.outbox._receipts.role = self._role.name
        await process(self, fetch)

    Receipts.role, Receipts.check, Agent._process = "learner", trapped_check, trapped_process
    Changelog.append, Changelog._produce = trapped_append, trapped_produce
    Holdings._save, Holdings._upload = trapped_save, trapped_upload
    CheckpointConsumer.acknowledge, CheckpointConsumer._getmany = trapped_acknowledge, trapped_getmany


if __name__ == "__main__":
    from posl.cli import main
    from posl_agents.roles import vigil
    from posl_agents.state import snapshots
    from soak import tampering

    vigil.PATIENCE = 0  # The soak's minutes pass quickly, so only the least patience is left.
    snapshots.MAX_REPLAY = 20  # So that a few beds get snapshots between the uploads, as a large pipeline does.
    folder = Path(sys.argv[1])
    install(folder / "trap")
    tampering.install(folder / "clock", folder / "damage")
    sys.exit(main(sys.argv[2:]))
