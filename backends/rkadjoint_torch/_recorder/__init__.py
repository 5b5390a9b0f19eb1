"""Recording a PyTorch model for the native engine, on tensors that have no values."""
