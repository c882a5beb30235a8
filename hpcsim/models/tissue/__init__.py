"""Excitable tissue: compartments that share one potential with the body around them."""
