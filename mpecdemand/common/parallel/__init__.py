"""Work on several processes or machines.

Starts, bootstraps and Monte Carlo studies are all many independent tasks, and share one mechanism. `tasks` runs them,
on one of the `backends`, and records each result in a `checkpoint` under the run's `fingerprint`. `studies` offers that
to the user.

`shards` is for one large estimate, whose markets stay on a cluster's workers from one iteration to the next.
"""
