"""The user's arguments, functions and systems, read without trusting or altering them."""
