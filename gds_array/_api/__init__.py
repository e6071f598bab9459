"""The public functions by topic: signature, docstring, checks, and a call downward.

Their annotations are postponed, so that `help` shows a type alias by its name, and not at its full length.
"""
