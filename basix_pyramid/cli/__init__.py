"""The `basix-pyramid` command."""

from basix_pyramid.cli._main import main

__all__ = ["main"]
