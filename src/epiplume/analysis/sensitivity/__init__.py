"""The measures of sensitivity: how much each input moves each result."""
