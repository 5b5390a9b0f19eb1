"""The code that all programs share: their memory, their threads, signals, and XLA's entry."""
