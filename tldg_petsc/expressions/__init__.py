"""The users' functions: parsing, derivatives, interval bounds, and the search for jumps and peaks."""
