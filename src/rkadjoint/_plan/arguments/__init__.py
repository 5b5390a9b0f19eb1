"""From what the user typed to flat arrays and a static description of the problem."""
