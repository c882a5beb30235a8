"""The direction of the fibres in one muscle, and fibres traced through it, without any mesh."""
