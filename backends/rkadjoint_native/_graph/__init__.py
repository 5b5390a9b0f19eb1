"""What a function computes: its graph, that graph's derivatives, and its switches."""
