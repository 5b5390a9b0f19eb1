"""A user's function under PyTorch's own engine: made pure, and watched on every call."""
