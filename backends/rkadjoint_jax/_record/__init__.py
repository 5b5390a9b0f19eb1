"""Recording a JAX model for the native engine: its jaxpr is run on stand-ins."""
