"""What a function computes: its tape, the graph made of that, and the derivatives."""
