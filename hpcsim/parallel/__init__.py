"""What ranks do together: collectives, routing, halos, parallel files, and failing as one."""
