"""Tools that every other folder may use, and that know nothing of demand.

They include the package's errors, its options and their help, limits on memory, threads, progress, safe writing of
files, and running many tasks in parallel.
"""
