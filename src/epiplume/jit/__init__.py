"""Vector code for this processor, written as Python arithmetic."""
