"""The linear systems of the stiff method, with the sparsity that the graph of `f` shows."""
