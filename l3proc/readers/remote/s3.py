"""Objects on S3, or on a service that speaks as it does."""

import re
import shutil
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import botocore.parsers
import botocore.session
from botocore import UNSIGNED, exceptions
from botocore.config import Config
from botocore.loaders import Loader
from urllib3.exceptions import HTTPError

from l3proc.core.errors import UsageError
from l3proc.core.paths import Url
from l3proc.readers.discover import searched_among
from l3proc.readers.remote import (
    SILENCE_S,
    Dropped,
    Extent,
    Object,
    Refused,
    dated_by_name,
    matches,
    persistently,
    refusal,
    split_glob,
)

_DESCRIPTIONS = Loader()  # of AWS's services, which each new session would read again


class Bucket:
    """Through botocore itself: fsspec's s3fs holds botocore and python-dateutil back at older releases."""

    def __init__(self, url: Url) -> None:
        self.url = url
        self.bucket, _, self.key = url.whole.removeprefix("s3://").partition("/")
        self.is_anonymous = False
        self.client = persistently(self._connect, f"{url} cannot be reached")

    def objects(self, extent: Extent) -> list[Object]:
        failure = f"{self.url} cannot be listed"
        folder, pattern = split_glob(self.key)
        if not pattern and folder and not folder.endswith("/"):
            if named := persistently(self._named, failure):
                return [named]
            folder += "/"
        prefix = folder + (re.split(r"[*?[]", pattern[0])[0] if pattern else "")
        found: dict[str, Object] = {}
        token: str | None = ""
        while token is not None:
            entries, token = persistently(partial(self._page, prefix, token), failure)
            for entry in entries:
                found[entry["Key"][len(folder) :]] = self._object(entry["Key"], entry["ETag"], entry["Size"])
        if not (found or pattern):
            raise UsageError(f"{self.url}: no such object or prefix")
        meant = [found[path] for path in searched_among(found) if matches(path.split("/"), pattern)]
        return dated_by_name(meant)

    def fetch(self, wanted: Object, held: str, target: Path | None) -> str:
        if wanted.version == held or not target:
            return wanted.version
        with self._asking():
            answer = self.client.get_object(Bucket=self.bucket, Key=wanted.address)
            with closing(answer["Body"]) as body, target.open("wb") as file:
                shutil.copyfileobj(body, file, 1 << 20)  # botocore checks the length
        if "ETag" not in answer:
            raise Refused("the answer is not S3's: a proxy may want a login")
        return self._object(wanted.address, answer["ETag"], target.stat().st_size).version

    def _connect(self) -> Any:
        with self._asking():
            session = botocore.session.get_session()
            session.register_component("data_loader", _DESCRIPTIONS)
            self.is_anonymous = session.get_credentials() is None
            config = Config(
                signature_version=UNSIGNED if self.is_anonymous else None,
                read_timeout=SILENCE_S,
                retries={"total_max_attempts": 1},  # botocore's own would not cover a download that is cut
            )
            return session.create_client("s3", config=config)

    def _named(self) -> Object | None:
        with self._asking():
            try:
                answer = self.client.head_object(Bucket=self.bucket, Key=self.key)
            except exceptions.ClientError as error:
                if _status(error) in (403, 404):  # it may be a prefix
                    return None
                raise
        return self._object(self.key, answer.get("ETag", ""), answer.get("ContentLength", 0))

    def _page(self, prefix: str, token: str) -> tuple[list[dict[str, Any]], str | None]:
        """Its entries, and the token of the next page, if there is one."""
        with self._asking():
            further = {"ContinuationToken": token} if token else {}
            page = self.client.list_objects_v2(Bucket=self.bucket, Prefix=prefix, **further)
        if page.get("IsTruncated") is False:
            return page.get("Contents", []), None
        if page.get("NextContinuationToken", token) in (token, ""):
            raise Dropped("the listing breaks off")
        return page.get("Contents", []), page["NextContinuationToken"]

    def _object(self, key: str, tag: str, size: int) -> Object:
        folder, _, name = f"s3://{self.bucket}/{key}".rpartition("/")
        return Object(key, f"{folder}/{name}", folder, name, f"{tag} {size}", size)

    @contextmanager
    def _asking(self) -> Iterator[None]:
        try:
            yield
        except exceptions.ClientError as error:
            code = re.sub(r"\W", "", str(error.response.get("Error", {}).get("Code")))[:60]
            hint = ", and no AWS credentials were found" * (self.is_anonymous and _status(error) == 403)
            headers = error.response.get("ResponseMetadata", {}).get("HTTPHeaders", {})
            raise refusal(_status(error), f"the service answers {code}{hint}", headers) from None
        except (
            exceptions.ConnectionError,
            exceptions.HTTPClientError,
            exceptions.IncompleteReadError,
            exceptions.FlexibleChecksumError,
            botocore.parsers.ResponseParserError,
            HTTPError,
        ) as error:
            raise Dropped(f"the connection failed or was cut ({type(error).__name__})") from None
        except (exceptions.BotoCoreError, ValueError) as error:
            raise Refused(
                f"the AWS settings or credentials cannot be used ({type(error).__name__})"
            ) from None


def _status(error: Any) -> int:
    return error.response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
