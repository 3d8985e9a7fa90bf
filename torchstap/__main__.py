"""``python -m torchstap`` is the ``torchstap`` command."""

from torchstap._cli import main

if __name__ == "__main__":
    main()
