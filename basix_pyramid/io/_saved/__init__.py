"""The project's own files, which `docs/saved-files.md` describes."""
