"""From graphs and array operations to machine code, through LLVM."""
