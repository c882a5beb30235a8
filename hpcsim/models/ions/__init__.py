"""Transport of ions, and their reactions at electrodes. Values are in SI units."""
