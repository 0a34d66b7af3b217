"""The `bilevel` command, and the options and subcommands that `barfi` shares."""
