"""The readers of CellML and myokit files, which give a model's equations as terms."""
