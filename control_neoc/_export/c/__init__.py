"""C for a portable law: its tables, in front of fixed code that has a part for each link."""
