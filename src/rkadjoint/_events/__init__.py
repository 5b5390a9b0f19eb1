"""Jumps, events and switches: finding them, crossing them, and the derivatives of that."""
