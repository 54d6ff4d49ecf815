"""What is made from fits for people to read: comparisons, plots, and HTML pages about an estimate or a merger."""
