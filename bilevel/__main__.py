"""`python -m bilevel`, which is also how `torchrun` starts the command."""

from bilevel.commands.main import main

if __name__ == "__main__":
    main()
