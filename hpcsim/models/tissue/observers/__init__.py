"""What is recorded of the tissue. Nothing here changes how it is stepped."""
