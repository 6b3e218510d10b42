"""`python -m echocfb` is the `echocfb` command."""

from echocfb.cli.main import main

if __name__ == "__main__":
    main(prog_name="echocfb")
