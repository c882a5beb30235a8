"""Mesh files: the readers of other tools' formats, and hpcsim's own format."""
