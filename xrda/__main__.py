"""``python -m xrda``."""

from xrda.cli.commands import main

if __name__ == "__main__":
    raise SystemExit(main())
