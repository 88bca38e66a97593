"""One optimal run, accurately: for users, and to judge a regulator by."""
