"""Finished runs: opening and plotting."""
