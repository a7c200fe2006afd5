"""The `ccrm` command."""
