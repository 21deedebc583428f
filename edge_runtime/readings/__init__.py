"""Payloads and files turned into readings, and the health of the sensors behind them."""
