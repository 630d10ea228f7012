"""`hpcmap report`: one page about a result."""
