"""Sign in to the workspace that the user named, in the way that the user named.

Left alone, the SDK tries some twenty kinds of login in turn, running cloud CLIs and asking metadata services.
"""

from __future__ import annotations

import logging
import os
from typing import TYPE_CHECKING, Any

from ratesmith.errors import SetupError

if TYPE_CHECKING:
    from databricks.sdk import WorkspaceClient
    from databricks.sdk.service.iam import User

PATIENCE_SECONDS = 15  # a judgement; the SDK would keep trying for five minutes
_REMEDY = (
    "Run `databricks auth login --host URL --profile NAME` and pass --profile NAME. Or set DATABRICKS_HOST, "
    "with DATABRICKS_TOKEN or with DATABRICKS_CLIENT_ID and DATABRICKS_CLIENT_SECRET."
)


def cause_of(error: Exception) -> str:
    """The first line of one of the SDK's errors, without the settings that it appends."""
    return str(error).partition("\n")[0].partition(". Config: ")[0].rstrip(".")


def signed_in(profile: str | None) -> tuple[WorkspaceClient, User]:
    """A client for a profile's workspace, or else DATABRICKS_HOST's, and the identity that it acts as."""
    from databricks.sdk import WorkspaceClient
    from databricks.sdk.config import Config
    from databricks.sdk.credentials_provider import DefaultCredentials

    class GivenCredentials(DefaultCredentials):
        def __call__(self, cfg: Config) -> Any:
            cfg.auth_type = _auth_type(cfg)
            return super().__call__(cfg)

    profile = profile or os.environ.get("DATABRICKS_CONFIG_PROFILE")
    host = os.environ.get("DATABRICKS_HOST")
    if not profile and not host:
        raise SetupError(f"No workspace is named.\n{_REMEDY}")
    if profile and host:  # the SDK would send the profile's token to the other host
        raise SetupError(f"Both the profile {profile} and DATABRICKS_HOST name a workspace.\nKeep just one.")
    logging.getLogger("databricks.sdk").setLevel(logging.ERROR)
    strategy: Any = GivenCredentials()
    try:
        config = Config(
            profile=profile,
            credentials_strategy=strategy,
            http_timeout_seconds=PATIENCE_SECONDS,
            retry_timeout_seconds=PATIENCE_SECONDS,
        )
        client = WorkspaceClient(config=config)
        return client, client.current_user.me()
    except (ValueError, OSError) as error:
        where = host or f"the profile {profile}"
        raise SetupError(f"Signing in to {where} failed: {cause_of(error)}.\n{_REMEDY}") from None


def _auth_type(config: Any) -> str:
    """The SDK's name for the one kind of login that the user's settings give."""
    if not config.host:
        raise ValueError("it names no host")
    if config.auth_type:
        return str(config.auth_type)
    if config.token:
        return "pat"
    if config.client_id and config.client_secret:
        return "oauth-m2m"
    raise ValueError("no token, client secret or auth_type is given")
