"""Survey statistics, or micro moments: reading them from the user, and computing their values in the model.

A survey samples people, and records their demographics, their choice and perhaps their second choice. A statistic such
as "mean(income | inside)" is a function of a few expectations over those outcomes, and GMM matches its value in the
model to the one observed.

An *outcome* is a market, a first choice, a second choice and a consumer. Arrays over outcomes have those four axes, in
that order, with length one along any axis that they do not vary on. The outside good is choice 0. The last three axes
go by letters: "j" for the first choice, "k" for the second and "i" for the consumer.

`statistics` parses the text, `names` finds the columns that it mentions, and `design` says who is sampled. `rows`
computes the statistics from a survey's own data, `scores` adds the optimal ones, and `survey` reads and checks the
whole. `expectations` and `predicted` give the model's values and their derivatives.
"""
