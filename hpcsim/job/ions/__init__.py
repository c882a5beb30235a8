"""The keys of a job of ion transport."""
