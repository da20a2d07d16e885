"""The same command as `stenv-evaluate`; see --help."""

from stenv.agents.cli.evaluate import main

if __name__ == "__main__":
    main()
