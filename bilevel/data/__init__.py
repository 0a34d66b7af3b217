"""Batches from the user's lists and loaders, and the random generators behind them."""
