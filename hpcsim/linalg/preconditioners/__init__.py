"""Preconditioners for one symmetric or nearly symmetric matrix."""
