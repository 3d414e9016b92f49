"""Turn whatever an S3 request raises into one short OSError that names the object and the cause."""

import errno
import os
from typing import Any

from ubi_ray.errors import StorageError, StorageOutage, StorageRefusal

_EXPIRED = {"ExpiredToken", "ExpiredTokenException", "TokenRefreshRequired"}
_MISSING = {"404", "NoSuchKey", "NoSuchBucket"}
# These pass, although their status may be below 500.
_PASSING = {
    *("SlowDown", "Throttling", "ThrottlingException", "RequestTimeout"),
    *("ConditionalRequestConflict", "OperationAborted"),
    *("BadDigest", "IncompleteBody", "XAmzContentSHA256Mismatch"),
}


def response_of(error: Exception) -> dict[str, Any]:
    """Return the store's response behind an error from s3fs, which is empty if there was none."""
    response = getattr(error.__cause__, "response", None)
    return response if isinstance(response, dict) else {}


def from_code(code: str, status: int, url: str, message: str = "") -> OSError:
    """Return the error for S3's answer about the object at `url`, given its code and status."""
    error: StorageError
    said = f"S3 answered {code}" + (f" ({message[:200].rstrip('.')})" if message else "")
    if code in _EXPIRED:
        error = StorageRefusal(errno.EIO, "the AWS token has expired. Renew your credentials", url)
    elif code in _PASSING or status in (408, 429) or (status >= 500 and status != 501):
        error = StorageOutage(errno.EIO, said, url)
    elif code == "AccessDenied" or status in (401, 403):
        return PermissionError(errno.EACCES, "access was denied", url)
    elif code in _MISSING:
        return FileNotFoundError(errno.ENOENT, "no such bucket or file", url)
    else:
        error = StorageRefusal(errno.EIO, said, url)
    error.code = code
    return error


def from_exception(error: Exception, url: str) -> OSError:
    """Return the error for what s3fs raised in a request about the object at `url`."""
    from botocore import exceptions, parsers

    if response := response_of(error):
        said, status = response["Error"], response["ResponseMetadata"].get("HTTPStatusCode", 0)
        return from_code(said.get("Code") or str(status), status, url, said.get("Message") or "")
    broken = (
        *(OSError, exceptions.ConnectionError, exceptions.HTTPClientError),
        *(exceptions.IncompleteReadError, parsers.ResponseParserError),
    )
    if isinstance(error, broken) and not isinstance(error, PermissionError):
        return StorageOutage(errno.EIO, f"the connection failed ({in_brief(error)})", url)
    why = f"S3 could not be used ({in_brief(error)}). Check your AWS credentials and --s3-endpoint"
    return StorageRefusal(errno.EIO, why, url)


def in_brief(error: BaseException) -> str:
    """Return the system's words for what lies behind an error, or else its own first line."""
    cause: BaseException | None = error
    while cause:
        if isinstance(cause, ConnectionError) and cause.errno:
            return os.strerror(cause.errno)
        cause = cause.__cause__ or cause.__context__
    return str(error).partition("\n")[0][:200].rstrip(".") or type(error).__name__
