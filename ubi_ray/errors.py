"""The ways in which a command can fail."""


class InputError(ValueError):
    """The input or the options are wrong. The message says how to fix them. Exit status 2."""


class RunError(RuntimeError):
    """The input was fine but the run could not finish. Exit status 1."""


class InaccessibleError(InputError):
    """Storage cannot be used as it was named. A run that has begun keeps its work all the same."""


class AlreadyFinished(InputError):
    """The run to resume had finished, and only its clean-up was left to do. Exit status 0."""


class StorageError(OSError):
    """A request to S3 failed. It is made from an error number, the cause and the object's address.

    A run turns it into a RunError, and keeps its work. Exit status 1.
    """

    code: str | None = None  # S3's own name for the error, if it answered

    def __str__(self) -> str:
        return f"{self.filename}: {self.strerror}"


class StorageOutage(StorageError):
    """A request failed in a way that may pass, such as a 503 or a reset connection."""


class StorageRefusal(StorageError):
    """A request will go on failing until the credentials, the address or the like are changed."""
