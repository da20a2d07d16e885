"""The same command as `stenv-train`; see --help."""

from stenv.agents.cli.train import main

if __name__ == "__main__":
    main()
