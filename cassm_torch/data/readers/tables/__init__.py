"""Text tables, workbooks and data frames, of binned activity or of spike times."""
