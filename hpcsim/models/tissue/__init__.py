"""Muscle and heart: the multidomain, the bidomain and the monodomain, in cm, ms, mV, uA, mS and uF."""
