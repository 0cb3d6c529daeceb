"""What a fit gives: predictions, regions, criteria, diagnostics and storage."""
