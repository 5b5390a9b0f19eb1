"""A user's function under PyTorch's own engine: made pure, and checked on every call.

`pure.py` is the way in. A first call (`trial.py`) finds the tensors that the model closes over
(`closure.py`). Each later call (`runner.py`) has substitutes put in their place (`interceptor.py`),
and is checked for lost gradients (`checks.py`). What a call draws or overwrites is written down
(`journal.py`), so that the backward pass can repeat it.
"""
