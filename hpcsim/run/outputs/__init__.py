"""What a run writes as it goes: traces, fields and checkpoints."""
