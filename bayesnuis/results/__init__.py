"""What an analysis returns: tables, summaries, plots and access to the nuisance fits."""
