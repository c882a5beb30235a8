"""The one time loop and the observers that write what they see."""
