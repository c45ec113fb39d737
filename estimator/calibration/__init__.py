"""What is learned from healthy pulses. `procedure.py` lists the steps.

The symbols are those of `stages/fits/`. Times are in samples. A Gram matrix is A' A, for the
columns A of a regression with its target last, each row divided by its sigma.
"""
