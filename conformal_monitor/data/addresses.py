"""Addresses of data, which may hold secrets."""

import os
import re

from conformal_monitor.core.errors import InputError

_DATABASES = (
    "awsathena bigquery clickhouse cockroachdb databricks db2 hana mariadb mssql mysql oracle "
    "postgres postgresql redshift snowflake sqlite trino"
)


def fill_in(address: str) -> str:
    def value(match: re.Match[str]) -> str:
        if match[1] not in os.environ:
            raise InputError(f"The data's address uses ${{{match[1]}}}, which is not set. Set it.")
        return os.environ[match[1]]

    return re.sub(r"\$\{(\w+)\}", value, address)


def without_secrets(address: str) -> str:
    """One whole address, so its password may hold any character. The user's name stays."""
    if "://" not in address:
        return address
    return re.sub(r"(://[^/:@]*):.*@", r"\1:***@", address).partition("?")[0]


def scrub(message: object, address: str) -> str:
    """The first line of another library's message, without the secrets in ``address``."""
    text = str(message).strip().partition("\n")[0]
    secrets = re.findall(r"://[^/:@]*:(.+)@", address) + re.findall(r"[?&]\w+=([^&]{4,})", address)
    for secret in secrets:
        text = text.replace(secret, "***")
    return text.rstrip(".")


def is_database(address: str) -> bool:
    scheme = re.match(r"(\w+)(\+\w+)?://", address)
    return bool(scheme and (scheme[2] or scheme[1].lower() in _DATABASES.split()))
