"""Recording a PyTorch model for the native engine, on tensors that have no values.

`engine.py` is the way in. The model is called on stand-ins (`stand_ins.py`), whose entries are ids
on a tape (`ledger.py`). `recording.py` sends each of its calls to PyTorch to a *rule*, which moves
ids about (`rearranging.py`, `indexing.py`), or to a *formula*, which computes (`entrywise.py`,
`algebra.py`, `layers.py`). A call that has neither is refused.
"""
