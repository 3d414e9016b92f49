"""`ubi-ray simulate` as a Ray job. It takes the same arguments."""

import sys

from ubi_ray.cli import main

if __name__ == "__main__":
    sys.exit(main(["simulate", *sys.argv[1:]]))
