"""What every command returns."""
