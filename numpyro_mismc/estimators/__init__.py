"""Which indices run, how many islands each gets, and how they combine into a ratio.

With variance V and cost C for one island, a term's best count goes as sqrt(V / C). A method is a
`Design` that applies this to some set of terms. To add one, give it options in `options.py`, and
list its design in `designs.py`.
"""
