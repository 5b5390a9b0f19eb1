"""What the core asks of an AD framework, and how it finds one."""
