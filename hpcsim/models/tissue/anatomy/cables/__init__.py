"""Motor units as cables: fibres that are traced through their muscle, whatever its cells."""
