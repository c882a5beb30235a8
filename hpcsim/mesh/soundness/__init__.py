"""Whether a mesh holds together, and its repair. All of it works on slices, and no rank gathers the mesh."""
