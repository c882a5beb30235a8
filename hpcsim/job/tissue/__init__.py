"""The keys of a job for muscle or heart."""
