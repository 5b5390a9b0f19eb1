"""Jumps, events and switches: finding them, crossing them, and the derivatives of that.

tracker.py is what the forward pass talks to. The rest, in the order in which they come into play:

    location, roots    search a step for the zeros of conditions and margins
    dips               tells from a few samples where that search must look closer
    timetable          computes the times of the switches that are affine in the time
    zeros              looks at the triggers just before and just after their zeros
    crossing, agenda   carry out the firings at one time, in their order
    firing, saltation  one firing, and its derivatives
    ledger, log        report the firings, and keep them for a sweep
    switching, modes   change the branches that are held
    cascade            finds the conditions that a firing has set off
    coincidence        parts switches that come together, or doubts their derivatives
"""
