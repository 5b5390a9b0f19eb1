"""The race against the quickest peer at each job, at matching error.

`make race` runs it, in an environment of its own that has the peers. See `__main__.py`.
"""
