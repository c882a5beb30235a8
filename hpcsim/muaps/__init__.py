"""Each motor unit's action potential (MUAP) at the electrodes, and long recordings made of them."""
