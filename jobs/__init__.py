"""The `sbto` command, and the same commands as scripts for `ray job submit`."""
