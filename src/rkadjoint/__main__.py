"""`python -m rkadjoint`."""

from rkadjoint._command import main

if __name__ == "__main__":
    raise SystemExit(main())
