"""Electrical stimulation: from a stimulator's waveform, through its contacts and the body, to the axons.

The body is linear, so the stimulators' potential is added to that of the tissue's own currents. It is volts
where those give millivolts, so contacts and axons feel only the former, and are solved before the tissue.
"""
