"""The user's functions as one `Model`: traced once into a table, or called point by point."""
