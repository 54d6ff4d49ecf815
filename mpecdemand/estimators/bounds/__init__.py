"""The moment-inequality estimator of Gandhi, Lu and Shi, for data with zero shares."""
