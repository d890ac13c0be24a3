"""Quix Streams with one River SNARIMAX(10,1,0) for each subject, in RocksDB and a changelog. Arguments: BROKER PREFIX.

It runs in an environment of its own. A subject's numbers are stored as JSON and loaded into one shared model, which
spares it the cost of storing whole objects.
"""

import math
import sys

from quixstreams import Application, State
from river import linear_model, optim, preprocessing, time_series

scaler, linear = preprocessing.StandardScaler(), linear_model.LinearRegression(optim.SGD(0.001), intercept_lr=0)
model = time_series.SNARIMAX(p=10, d=1, q=0, regressor=scaler | linear)
TABLES = (scaler.counts, scaler.means, scaler.vars, linear._weights)
QUEUES = (model.y_hist, model.y_diff)


def numbers() -> list[list[float]]:
    return [*([table[name] for name in NAMES] for table in TABLES), *map(list, QUEUES)]


def forecast(observation: dict, state: State) -> dict:
    stored = state.get("model", WARM)
    for table, values in zip(TABLES, stored, strict=False):
        for name, value in zip(NAMES, values, strict=True):
            table[name] = value
    for queue, values in zip(QUEUES, stored[len(TABLES) :], strict=True):
        queue.clear()
        queue.extend(values)
    model.learn_one(observation["values"]["map"])
    state.set("model", numbers())
    return {"subject_id": observation["subject_id"], "time": observation["time"], "forecast": model.forecast(5)[-1]}


# A new subject starts with its lags filled, as ours do.
for step in range(100):
    model.learn_one(80 + 5 * math.sin(step))
NAMES = list(scaler.means)
WARM = numbers()

if __name__ == "__main__":
    broker, prefix = sys.argv[1:]
    app = Application(
        broker,
        consumer_group=f"{prefix}.river",
        auto_offset_reset="earliest",
        commit_interval=1,
        producer_extra_config={"compression.type": "lz4"},
    )
    frame = app.dataframe(app.topic(f"{prefix}.observations"))
    frame.apply(forecast, stateful=True).to_topic(app.topic(f"{prefix}.forecasts"))
    app.run()
