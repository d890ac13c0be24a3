"""A backtest as one self-contained HTML page. `posl report` is the way in."""
