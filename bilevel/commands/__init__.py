"""The `bilevel` command, and the options and verbs that `barfi` shares."""
