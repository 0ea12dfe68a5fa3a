"""Figures and HTML pages.

Nothing here imports a result: each result imports its own figure when asked for it, so that
simulating never loads Matplotlib. `shapes` says what a figure needs of a result.
"""
