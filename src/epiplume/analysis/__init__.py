"""One module per question; each returns a frozen result."""
