"""What a person reads: the summary, tables, maps and pictures."""
