"""How forecasts are judged: the one scorer of the commands and the benchmarks."""
