"""The state machine that live running and every backtest drive."""
