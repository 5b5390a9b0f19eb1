"""Assembling LLVM text, and compiling it to machine code."""
