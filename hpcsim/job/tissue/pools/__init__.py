"""What a pool of motor units does with its drive: its force, its fatigue, and how it follows a target."""
