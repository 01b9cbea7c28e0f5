"""The exceptions of this package. Collective functions raise them on every rank."""


class InputError(ValueError):
    """An argument, an expression or a problem that cannot be used as it is given."""


class MeshError(InputError):
    """A mesh that cannot be read, or on which a solution would be wrong."""


class MeshDefectWarning(UserWarning):
    """A mesh that is valid, but is almost certainly not the domain that its author meant."""


class SolverError(RuntimeError):
    """A solver did not converge, or a kernel could not be compiled."""


class UnsupportedError(NotImplementedError):
    """Something that DOLFINx offers and this package does not."""


class UnsupportedNameError(UnsupportedError, AttributeError):
    """For `hasattr`, a name that does not exist."""


class UnsupportedImportError(UnsupportedError, ImportError):
    """The same for an import, which would replace an `AttributeError` with one without advice."""
