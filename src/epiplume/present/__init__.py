"""Results as people see them: text, files and plots."""
