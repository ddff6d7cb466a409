"""The keys of a case file, and the rules that need no other file."""
