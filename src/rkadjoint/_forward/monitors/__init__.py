"""All that watches the steps of a forward pass. `monitor.py` says how to add a monitor."""
