"""What is derived from a job and its mesh before any model: coordinates in ventricles, and regions."""
