"""A cell's state: its snapshot, its window, and the store behind them."""
