"""A controller whose links are arrays, as a file holds them."""
