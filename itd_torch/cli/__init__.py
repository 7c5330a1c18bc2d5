"""The `itd` command."""
