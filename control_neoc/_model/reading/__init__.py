"""The user's arguments and parameters, read without trusting or altering them."""
