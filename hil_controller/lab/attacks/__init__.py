"""Attackers who know our algorithm, the weather and the grid's request, and who train on masked meters.

Each attack comes as described in the docs and in a stronger form, and with and without being handed the
levels that the home held. Only `learning` needs scikit-learn.
"""
