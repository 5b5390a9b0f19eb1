"""NumPy's functions in terms of those derivative rules of autograd's that are right.

Some of its rules hold only for the plainest arguments, and many functions have none. Such a call is
rewritten: by a table here if the remedy is particular to autograd, by the formula that the native
recorder uses too, or else by running NumPy's own Python code on traced arrays.
"""
