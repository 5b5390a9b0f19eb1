"""What all compiled code shares: memory, threads and XLA's entry."""
