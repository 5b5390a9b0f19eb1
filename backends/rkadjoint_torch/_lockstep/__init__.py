"""Ensembles on the framework's engine: the core runs once, under `vmap`, for all the members.

Each member has its own times and counters. A loop goes on until the last member is done, and a
branch is a mask, so `f` is called once a stage.
"""
