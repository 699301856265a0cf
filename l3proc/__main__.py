"""`python -m l3proc`."""

from l3proc.cli import main

if __name__ == "__main__":
    main(prog_name="l3proc")
