"""All that watches the steps of a forward pass."""
