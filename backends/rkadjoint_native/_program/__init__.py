"""The arrays, loops and adapter under which the core is traced into a program."""
