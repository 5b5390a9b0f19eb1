"""What is to be solved: the equation, its inputs, its times and its tolerance."""
