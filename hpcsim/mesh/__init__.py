"""Arrays of points and cells: generators, readers, the partition and its ghosts."""
