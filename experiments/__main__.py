import sys

from experiments.command import several

if __name__ == "__main__":
    sys.exit(several())
