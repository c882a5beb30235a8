"""The entry point of `python -m hpcsim`."""

from hpcsim.cli.main import main

main()
