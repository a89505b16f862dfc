"""Which indices run, how many islands each gets, and how they combine into a ratio."""
