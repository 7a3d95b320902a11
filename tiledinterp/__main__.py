"""``python -m tiledinterp``."""

from tiledinterp.cli import main

if __name__ == "__main__":
    main()
