"""Autograd's graphs: walking them, pulling back through them, and joining one to another.

The solver never differentiates by a user's tensor. The model is given a *substitute* for it, which
has the same values, and the derivative is taken by that.
"""
