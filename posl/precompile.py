"""Compiles the kernels of training and forecasting ahead of their first use: `python -m posl.precompile`."""

import posl
from posl.simulations.ward import simulate_ward

if __name__ == "__main__":
    ward, seasonal = simulate_ward(4, 150), {"seasons": ["hour"], "lags": [70], "quantiles": [0.5]}
    posl.Forecaster(posl.train(ward, settings=seasonal)).observe_many(ward[:9])
    forecaster = posl.Forecaster("starter")
    forecaster.observe_many(ward[:9])
    forecaster.copy()  # It stores and restores the states.
