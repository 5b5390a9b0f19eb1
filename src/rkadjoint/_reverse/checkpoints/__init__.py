"""What the forward pass leaves behind for the reverse sweep."""
