"""The interface between a metal and a conducting medium, which the ion model and the stimulators share."""
