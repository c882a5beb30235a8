"""From a job file's text to checked values: units, formulas, spellings and messages."""
