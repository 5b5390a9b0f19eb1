"""Kernels: the machine code for a graph, and the instructions for single operations."""
