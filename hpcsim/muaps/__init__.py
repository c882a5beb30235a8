"""Each motor unit's action potential at the electrodes, and long recordings made of them."""
