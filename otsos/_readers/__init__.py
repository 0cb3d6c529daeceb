"""Files and tables of paired directions."""
