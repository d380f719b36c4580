"""fit(), path(), the methods behind them, and what they return."""
