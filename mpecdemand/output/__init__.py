"""What a fit hands to its user: `Results`, saved files, tables, plots and reports."""
