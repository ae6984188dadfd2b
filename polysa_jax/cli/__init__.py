"""The `polysa` command."""
