"""FRAC's mathematics: the expansion, its regression and corrections, and the starts that models take from it."""
