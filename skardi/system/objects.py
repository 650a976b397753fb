"""A place in an object store, with as much of `pathlib.Path` as sources and sinks use."""

import io
import os
import re
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import timedelta
from fnmatch import fnmatchcase
from functools import cache
from pathlib import Path, PurePosixPath
from typing import Any, TypeAlias

from skardi.domain.errors import SkardiError
from skardi.domain.object_stores import is_in_a_store, without_reply
from skardi.domain.specs import SourceSpec

_CONNECT_SECONDS, _SILENCE_SECONDS, _ATTEMPTS = 5, 30, 3
_BUFFER_BYTES = 4 * 1024 * 1024
_MAY_PASS = re.compile(
    "AWS Error (NETWORK_CONNECTION|SLOW_DOWN|THROTTLING|SERVICE_UNAVAILABLE|INTERNAL_FAILURE|"
    r"REQUEST_TIMEOUT|UNKNOWN \(HTTP status 5)"
)


@dataclass(frozen=True, slots=True)
class Bucket:
    """How to reach one. It holds no credential: Arrow and Lance each find those themselves."""

    scheme: str
    name: str
    endpoint: str | None = None
    region: str | None = None

    def lance_options(self) -> dict[str, str]:
        options = {"client_max_retries": str(_ATTEMPTS - 1)}
        if self.region:
            options["aws_region"] = self.region
        if self.endpoint:
            # Under both names, or a variable of the other name would win over the option.
            options["aws_endpoint"] = options["aws_endpoint_url_s3"] = self.endpoint
            options["allow_http"] = str(self.endpoint.startswith("http://")).lower()
        return options


@cache
def _client(bucket: Bucket) -> Any:
    from pyarrow import fs

    if bucket.scheme == "gs":
        return fs.GcsFileSystem(retry_time_limit=timedelta(seconds=_SILENCE_SECONDS))
    if bucket.scheme == "az":
        if not (account := _variable("AZURE_STORAGE_ACCOUNT_NAME")):
            raise OSError("the environment variable AZURE_STORAGE_ACCOUNT_NAME is not set")
        return fs.AzureFileSystem(account, account_key=_variable("AZURE_STORAGE_ACCOUNT_KEY"))
    return fs.S3FileSystem(
        region=bucket.region or fs.resolve_s3_region(bucket.name),
        endpoint_override=bucket.endpoint,
        connect_timeout=_CONNECT_SECONDS,
        request_timeout=_SILENCE_SECONDS,
        retry_strategy=fs.AwsStandardS3RetryStrategy(_ATTEMPTS),
        allow_delayed_open=True,  # A small object is then one PUT, and no upload in parts.
    )


def _variable(*names: str) -> str | None:
    return next(filter(None, map(os.environ.get, names)), None)


@dataclass(frozen=True, slots=True, order=True)
class ObjectPath:
    """A failure that may pass is raised as the source's outage, and any other as an `OSError`."""

    parts: tuple[str, ...]
    """The bucket's name comes first."""
    bucket: Bucket = field(compare=False)
    spec: SourceSpec = field(compare=False, repr=False)

    def __str__(self) -> str:
        return f"{self.bucket.scheme}://{self._key}"

    def __truediv__(self, name: str) -> "ObjectPath":
        return replace(self, parts=(*self.parts, *name.split("/")))

    @property
    def _key(self) -> str:
        return "/".join(self.parts)

    @property
    def name(self) -> str:
        return self.parts[-1]

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.name).suffix

    @property
    def parent(self) -> "ObjectPath":
        return replace(self, parts=self.parts[:-1] or self.parts)

    @property
    def top(self) -> "ObjectPath":
        return replace(self, parts=self.parts[:1])

    def with_name(self, name: str) -> "ObjectPath":
        return self.parent / name

    def resolve(self) -> "ObjectPath":
        return self

    def mkdir(self, *, parents: bool = False, exist_ok: bool = False) -> None:
        """A folder is there when an object is."""

    def exists(self) -> bool:
        return self._kind() != "NotFound"

    def is_dir(self) -> bool:
        return self._kind() == "Directory"

    def is_file(self) -> bool:
        return self._kind() == "File"

    def _kind(self) -> str:
        with self._asking() as client:
            return str(client.get_file_info(self._key).type.name)

    def iterdir(self) -> list["ObjectPath"]:
        return [self._at(entry.path) for entry in self._entries(recursive=False)]

    def glob(self, pattern: str) -> list["ObjectPath"]:
        """The objects that the module `glob` would find, if they were files."""
        names = pattern.split("/")
        if len(names) > 1 and not re.search(r"[*?\[]", names[0]):
            return (self / names[0]).glob("/".join(names[1:]))
        entries = self._entries(recursive=len(names) > 1 or pattern == "**")
        files = (self._at(entry.path) for entry in entries if entry.is_file)
        return [file for file in files if _matches(file.parts[len(self.parts) :], names)]

    def _entries(self, *, recursive: bool) -> list[Any]:
        from pyarrow.fs import FileSelector

        with self._asking() as client:
            return list(client.get_file_info(FileSelector(self._key, True, recursive)))

    def _at(self, key: str) -> "ObjectPath":
        return replace(self, parts=tuple(key.split("/")))

    def require_bucket(self) -> None:
        if not self.top.exists():
            raise FileNotFoundError(f"there is no bucket '{self.bucket.name}'")

    def stamp(self) -> tuple[int, str]:
        """Its size and its ETag. Its time would not do, since that counts whole seconds."""
        with self._asking() as client, client.open_input_file(self._key) as file:
            return _stamp(file)

    @contextmanager
    def opened(self) -> Iterator[Any]:
        """An Arrow file. Each read is a request, so two may meet two versions of the object."""
        with self._asking() as client, client.open_input_file(self._key) as file:
            yield file

    @contextmanager
    def reading(self) -> Iterator[Any]:
        """Like `opened`, but raises on leaving if the object was replaced meanwhile."""
        with self.opened() as file:
            stamp = _stamp(file)
            yield file
        if self.stamp() != stamp:
            raise self.spec.outage(f"{self} was replaced while it was being read")

    @contextmanager
    def open(self, mode: str) -> Iterator[io.BufferedReader]:
        assert mode == "rb"
        with self.reading() as file:
            yield io.BufferedReader(file, _BUFFER_BYTES)

    def write_bytes(self, data: bytes) -> None:
        with self._asking() as client, client.open_output_stream(self._key, None) as file:
            file.write(data)

    def unlink(self, *, missing_ok: bool) -> None:
        try:
            with self._asking() as client:
                client.delete_file(self._key)
        except FileNotFoundError:
            if not missing_ok:
                raise

    def copy_to(self, target: "ObjectPath") -> None:
        with self._asking() as client:
            client.copy_file(self._key, target._key)

    def remove_tree(self) -> None:
        with self._asking() as client:
            client.delete_dir(self._key)

    @contextmanager
    def _asking(self) -> Iterator[Any]:
        try:
            yield _client(self.bucket)
        except OSError as error:
            if _MAY_PASS.search(str(error)):
                problem = f"its object store does not answer: {without_reply(str(error))}"
                raise self.spec.outage(problem) from None
            raise


Place: TypeAlias = Path | ObjectPath


def place_of(spec: SourceSpec) -> Place:
    """It touches nothing."""
    if not is_in_a_store(spec.location):
        return Path(spec.location)
    scheme, _, key = spec.location.partition("://")
    parts = tuple(key.rstrip("/").split("/"))
    if scheme != "s3":
        return ObjectPath(parts, Bucket(scheme, parts[0]), spec)
    # Settled here, since Arrow and Lance read different variables, and must meet in one store.
    endpoint = spec.options.text("endpoint") or _variable(
        "AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"
    )
    region = spec.options.text("region") or _variable("AWS_REGION", "AWS_DEFAULT_REGION")
    if endpoint:  # With no region, a library would ask Amazon for the bucket's.
        endpoint, region = endpoint.rstrip("/"), region or "us-east-1"
    return ObjectPath(parts, Bucket(scheme, parts[0], endpoint, region), spec)


def changed_while_read(spec: SourceSpec, file: Place | str) -> SkardiError:
    """The error for a file that changed. It is an outage, since another attempt may succeed."""
    return spec.outage(
        f"{file} changed while it was being read; try again once nothing is writing to it"
    )


def lance_options(place: Place) -> dict[str, str] | None:
    return None if isinstance(place, Path) else place.bucket.lance_options()


def move(file: Place, target: Place) -> None:
    """In a store it is a copy, and the original goes with its folder."""
    if isinstance(file, ObjectPath) and isinstance(target, ObjectPath):
        file.copy_to(target)
    else:
        shutil.move(str(file), str(target))


def remove_tree(folder: Place) -> None:
    if isinstance(folder, Path):
        shutil.rmtree(folder)
    else:
        folder.remove_tree()


def _stamp(file: Any) -> tuple[int, str]:
    said = {name.lower(): value for name, value in file.metadata().items()}
    tag = said.get("etag") or said.get("generation") or said.get("last-modified", b"")
    return file.size(), tag.decode()


def _matches(names: Sequence[str], patterns: Sequence[str]) -> bool:
    if not names or not patterns:
        return not names and not patterns
    if names[0].startswith(".") and not patterns[0].startswith("."):
        return patterns[0] == "**" and _matches(names, patterns[1:])
    if patterns[0] == "**":
        rests = (names, patterns[1:]), (names[1:], patterns), (names[1:], patterns[1:])
        return any(_matches(*rest) for rest in rests)
    return fnmatchcase(names[0], patterns[0]) and _matches(names[1:], patterns[1:])
