"""The one type that every estimator returns, with its tests, its summary and its saved form.

A fit is built in three layers: `record.Record` holds the stored numbers, `estimates.Estimates` adds inference from
them, and `results.Results` adds demand, the summary and saving. What differs by estimator is in `methods`.
"""
