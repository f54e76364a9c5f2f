"""The subcommands: `options` declares their arguments, and each has a file with `run(arguments)`."""
