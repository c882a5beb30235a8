"""From a cell model's equations to the source of a vectorised kernel."""
