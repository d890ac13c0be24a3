"""The floor: two Faust agents that pass each message on, with no decoding and no state. Arguments: BROKER PREFIX."""

import asyncio
import sys

import faust
import uvloop


async def main(broker: str, prefix: str) -> None:
    app = faust.App(
        f"{prefix}.relay",
        broker=f"aiokafka://{broker}",
        key_serializer="raw",
        value_serializer="raw",
        web_enabled=False,
        topic_allow_declare=False,
        topic_disable_leader=True,
        stream_recovery_delay=0,
        broker_max_poll_records=2000,
        broker_commit_interval=1,
        producer_linger=0.005,
    )
    source, middle, sink = (app.topic(f"{prefix}.{name}") for name in ("observations", "candidates", "forecasts"))

    @app.agent(source)
    async def first(stream: faust.StreamT) -> None:
        async for key, value in stream.items():
            await middle.send(key=key, value=value)

    @app.agent(middle)
    async def second(stream: faust.StreamT) -> None:
        async for key, value in stream.items():
            await sink.send(key=key, value=value)

    await app.start()
    await asyncio.Event().wait()


if __name__ == "__main__":
    uvloop.run(main(*sys.argv[1:]))
