"""Jumps, events and switches: finding them, crossing them, and the derivatives of that.

location, roots   search a step for the zeros of conditions and margins
timetable         computes the times of the switches that are affine in the time
tracker           what the forward pass asks about each step, and does between two
agenda, firing    choose and carry out the firings at one time, in their order
modes             change the branches that are held
log, saltation    keep the firings, and give their derivatives
"""
