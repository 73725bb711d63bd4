"""`python -m sgmm`, which is also what torchrun starts."""

from sgmm.cli import program

if __name__ == "__main__":
    program()
