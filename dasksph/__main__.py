"""`python -m dasksph`."""

from dasksph.cli.main import main

if __name__ == "__main__":
    main()
