"""What drives the tissue: neuromuscular junctions, stimuli and boundary currents."""
