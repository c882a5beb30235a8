"""Where the fibres run: at the nodes of a mesh, as fields within a muscle, and as polylines."""
