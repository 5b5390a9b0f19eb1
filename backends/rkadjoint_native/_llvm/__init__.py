"""From instructions to code that runs: assembling, compiling, linking, and the cache on disk."""
