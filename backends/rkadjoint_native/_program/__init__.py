"""Programs: the arrays with which the core is traced into machine code, and running the result."""
