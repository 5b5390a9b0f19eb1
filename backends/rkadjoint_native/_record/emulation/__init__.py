"""A copy of a model that sees other libraries, whose functions take arrays that NumPy cannot read.

The native engine's recorder and autograd's engine both run such a copy. This package is what they
share: the sandbox that makes the copy, the stand-ins for the libraries, and the table of formulas.
"""
